# Written by SERE: the latest request to this store. `sere run` accepts it.
# While this file lies beside its store, that folder is the output, wherever it has moved.
experiment: quick
seed: 0
output: format2_general
shard: null
methods: [sere, monte_carlo]
users: all
clustering: kmeans
power_w: 1.0
alpha: null
regularizer: null
precision: auto
serving: subnetwork
allocation: equal
station_power_w: null
bound: hardening
noise_dbm: null
bandwidth_hz: null
noise_figure_db: 0.0
sweep:
  M: [2]
  beta: [3.0]
  K: [8]
  precoder: [mr]
  snr_db: [120.0]
  realizations: 2
  fading_samples: 4
network:
  kind: random
  side_m: 2000.0
  antennas: 1
  shadowing_db: 0.0
  wrap_around: false
  station_count: null
pathloss:
  _target_: sere.pathloss.UMa
  carrier_ghz: 3.5
  station_height_m: 25
  user_height_m: 20
  line_of_sight: random
  shadowing: true
solver:
  iterations: null
optimize:
  over: [alpha, power]
  objective: mean_rate
store:
  per_user: false
  gains: false
cluster:
  kind: serial
pilots:
  count: null
  power_w: 0.1
  block: 200
