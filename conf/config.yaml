# The keys and their defaults are in pipeline/_config/schema.py, and `sere config` prints them.
defaults:
  - _self_
  - network: random
  - pathloss: null
  - cluster: local
  - experiment: quick
