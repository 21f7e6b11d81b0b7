# Energy efficiency when only some of 100 stations are switched on.
output: outputs/energy
methods: auto
metrics: [examples.gallery.energy.efficiency, examples.gallery.energy.fronthaul]
network: {kind: own, function: examples.gallery.energy.drop}
serving: dcc
allocation: fractional
bound: hardening
station_power_w: 0.2
regularizer: 4e-12  # the noise over the uplink power
bandwidth_hz: 20e6
noise_figure_db: 7
pilots: {count: 10}
sweep:
  K: 20
  realizations: 20
  own: {active_stations: [2, 4, 7, 10, 15, 20, 30, 50, 100]}
  scheme:
    P-MMSE: {precoder: p_mmse}
    LP-MMSE: {precoder: p_mmse, processing: local}
    local MR: {precoder: mr, processing: local}
