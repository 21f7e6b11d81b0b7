# @package _global_
sweep:
  beta: [2, 4]
  K: [200, 400]
  realizations: 10
  fading_samples: 50
