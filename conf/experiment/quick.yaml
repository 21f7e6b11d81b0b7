# @package _global_
sweep:
  M: [4, 9]
  beta: [2, 4]
  K: [200, 400]
  realizations: 10
  fading_samples: 50
