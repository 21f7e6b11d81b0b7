# @package _global_
users: all
sweep:
  M: 9
  beta: 4
  K: 200
  realizations: 100
store:
  per_user: true
