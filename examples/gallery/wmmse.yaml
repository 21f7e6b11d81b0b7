# WMMSE beamforming, which sets its own powers, against linear precoders with equal ones.
output: outputs/wmmse
methods: monte_carlo
metrics: examples.gallery.wmmse.outage
users: all
pathloss: log_distance
network: {side_m: 300, station_count: 4, antennas: 3}
sweep:
  M: 1
  K: 8
  snr_db: [90, 95, 100, 105, 110, 115, 120]
  realizations: 30
  fading_samples: 200
  scheme:
    WMMSE: {precoder: examples.gallery.wmmse.wmmse, normalization: none}
    RZF: {precoder: rzf, normalization: sample}
    MR: {precoder: mr, normalization: sample}
