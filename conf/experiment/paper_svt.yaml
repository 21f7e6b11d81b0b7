# @package _global_
methods: [sere, sere_corrected, sere_original, monte_carlo]
sweep:
  M: [4, 9, 16]
  beta: 4
  K: 1000
  snr_db: {start: 60, stop: 300, step: 20}
