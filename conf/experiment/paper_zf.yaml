# @package _global_
# The paper's values of M and K are not known; these are ours.
sweep:
  M: [4, 9, 16]
  beta: [2, 4, 8]
  K: [200, 400, 600, 800, 1000]
  precoder: zf
