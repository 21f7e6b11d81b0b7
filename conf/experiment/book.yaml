# @package _global_
# The setting of Demir, Björnson and Sanguinetti (2021), with uncorrelated fading and shadowing.
defaults:
  - override /pathloss: log_distance

users: all
serving: dcc
allocation: fractional
bound: hardening
station_power_w: 0.2
noise_dbm: -93.99
regularizer: 3.99025e-12  # the noise over the uplink power
pilots:
  count: 10
network:
  side_m: 1000
  wrap_around: true
  shadowing_db: 4
  station_count: 100
  antennas: 4
sweep:
  M: 1
  K: 40
  precoder: [mmse, p_mmse, rzf, mr]
  realizations: 20
  fading_samples: 300
store:
  per_user: true
