# @package _global_
# The uplink of MR under Rician fading with random phases, for three channel estimators, with and
# without LSFD. All its rates are closed forms.
defaults:
  - override /pathloss: log_distance

methods: auto
users: all
link: uplink
processing: local
bound: hardening
uplink_power_w: 0.2
noise_dbm: -94
pilots:
  count: 5
  power_w: 0.2
pathloss:
  intercept_db: -30.18
  slope_db: 26
  height_m: 11
network:
  side_m: 1000
  wrap_around: true
  shadowing_db: 8
  rician_k_db: 13
  rician_k_db_per_m: -0.03
sweep:
  M: 1
  K: 40
  precoder: mr
  realizations: 20
  lsfd: [optimal, none]
  pilots:
    estimator: [mmse, lmmse, ls]
  network:
    station_count: [40, 60, 80, 100]
