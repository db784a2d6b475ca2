# The scenes that the shipped models were trained on: 4 GB in the cache.
ego: each
simulation:
  series: train
  scenes: 1600
