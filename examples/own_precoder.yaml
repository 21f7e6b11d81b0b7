# The precoder of own_precoder.py against the built-in ones. From the folder above this one:
#   sere run examples/own_precoder.yaml
#   sere report outputs/own_precoder
output: outputs/own_precoder
methods: auto
users: all
network: {side_m: 1000, antennas: 2}
store: {per_user: true}
sweep:
  M: 1
  beta: 4
  K: 20
  snr_db: 100
  realizations: 20
  scheme:
    RZF: {precoder: rzf}
    MR: {precoder: mr}
    nearest 4: {precoder: examples.own_precoder.nearest_rzf}
    nearest 12: {precoder: examples.own_precoder.nearest_rzf, own.suppressed: 12}
