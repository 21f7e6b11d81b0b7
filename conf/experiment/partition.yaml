# @package _global_
# Each clustering's rate against its largest subnetwork, which M varies. `sere report` draws it.
methods: monte_carlo
users: all
network:
  shadowing_db: 8
sweep:
  M: [4, 6, 9, 12, 16]
  beta: 3
  K: 120
  clustering: [kmeans, spectral, strongest, search]
  realizations: 20
store:
  per_user: true
