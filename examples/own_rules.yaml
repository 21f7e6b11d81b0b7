# The rules of own_rules.py against the book's and random ones. From the folder above this one:
#   sere run examples/own_rules.yaml
#   sere report outputs/own_rules
output: outputs/own_rules
methods: auto
users: all
link: uplink
bound: hardening
noise_dbm: -94
serving: dcc
pilots: {count: 10}
pathloss: log_distance
network: {side_m: 1000, wrap_around: true, shadowing_db: 4, station_count: 100, antennas: 4}
store: {per_user: true}
own: {threshold: 0.99}
sweep:
  M: 1
  K: 40
  precoder: p_mmse
  realizations: 50
  scheme:
    book: {}
    own pilots: {pilots.assignment: examples.own_rules.assign}
    own serving: {serving: examples.own_rules.serve}
    own powers: {allocation: examples.own_rules.control}
    random pilots: {pilots.assignment: random}
    random serving: {serving: examples.own_rules.random_stations}
    random powers: {allocation: examples.own_rules.random_powers}
