# An invented campus of 24 stations, with users dropped at random over it.
# From the repository's root: sere run examples/campus.yaml
methods: auto
network:
  kind: sites
  stations: examples/stations.csv
  shadowing_db: 4
pathloss: log_distance
users: all
sweep:
  M: [2, 3]
  K: {start: 40, stop: 120, step: 40}
  realizations: 10
output: outputs/campus
