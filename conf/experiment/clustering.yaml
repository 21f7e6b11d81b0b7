# @package _global_
# All users are rated, since each algorithm has another central subnetwork.
users: all
sweep:
  M: 9
  beta: 3
  K: 120
  clustering: [kmeans, spectral, strongest]
  network:
    shadowing_db: [0, 8]
