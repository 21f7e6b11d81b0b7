# Every key is described in docs/configuration.md.
defaults:
  - _self_
  - network: random
  - pathloss: three_slope
  - cluster: local
  - experiment: quick

experiment: ???
seed: 0
output: outputs/${experiment}
methods: [sere, sere_corrected, monte_carlo]
users: central
power_w: 1.0
precision: auto

sweep:
  M: 9
  beta: 4
  K: 200
  precoder: rzf
  snr_db: 120
  realizations: 50
  fading_samples: 100

solver:
  iterations: null

optimize:
  over: [alpha, power]
  objective: mean_rate

store:
  per_user: false
  gains: false
