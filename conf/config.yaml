# Every key is described in docs/configuration.md. The defaults of pathloss, methods, users and
# sweep.M depend on whether a sweep is the paper's study; see pipeline/_config/protocol.py.
defaults:
  - _self_
  - network: random
  - pathloss: null
  - cluster: local
  - experiment: quick

experiment: ???
seed: 0
output: outputs/${experiment}
shard: null
cell_timeout_s: null
metrics: []
rtol: 0.01
user_rtol: null
max_samples: null
clustering: kmeans
# The model's keys, such as power_w and alpha, have the defaults of sere.estimate.

sweep:
  beta: 4
  K: 200
  precoder: rzf
  snr_db: null
  realizations: 50
  fading_samples: 100

search:
  max_users: null
  objective: proportional_fair
  snr_db: 120

solver:
  iterations: null

optimize:
  over: [alpha, power]
  objective: proportional_fair

store:
  per_user: false
  gains: false
  moments: false
