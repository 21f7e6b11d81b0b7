# Ngo et al. (2017): the cell-free downlink with full and with max-min power.
output: outputs/ngo
methods: sere  # exact for MR under the hardening bound
users: all
store: {per_user: true}
pathloss: cost_hata  # which has the 8 dB of shadowing in it
network:
  side_m: 1000
  wrap_around: true
  station_count: 100
  shadowing_station_share: 0.5
  shadowing_distance_m: 100
processing: local
bound: hardening
prelog: 1
station_power_w: 0.2
bandwidth_hz: 20e6
noise_figure_db: 9
pilots: {count: 20, power_w: 0.2, assignment: examples.gallery.ngo.greedy}
sweep:
  M: 1
  K: 40
  precoder: mr
  realizations: 100
  scheme:
    full power: {allocation: examples.gallery.ngo.full_power}
    max-min: {allocation: max_min}
