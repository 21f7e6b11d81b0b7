# @package _global_
# book_uplink with the book's own bounds: central schemes go by their estimates.
defaults:
  - override /pathloss: log_distance

methods: auto
users: all
serving: dcc
bound: hardening
noise_dbm: -93.99
link: uplink
pilots:
  count: 10
network:
  side_m: 1000
  wrap_around: true
  shadowing_db: 4
  shadowing_distance_m: 9
  spread_deg: 15
  station_count: 100
  antennas: 4
sweep:
  M: 1
  K: 40
  realizations: 20
  fading_samples: 2000
  scheme:
    MMSE: {precoder: mmse, bound: estimated}
    P-MMSE: {precoder: p_mmse, bound: estimated}
    P-RZF: {precoder: rzf, bound: estimated}
    MR: {precoder: mr, bound: estimated}
    L-MMSE: {precoder: mmse, processing: local}
    LP-MMSE: {precoder: p_mmse, processing: local, lsfd: partial}
    local MR: {precoder: mr, processing: local, lsfd: partial}
store:
  per_user: true
