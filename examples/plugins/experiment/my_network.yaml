# @package _global_
# A few CPU minutes of training for my_network.CentreNet, within the range that its maps cover.
defaults:
  - override /model: null

model:
  _target_: my_network.CentreNet
grid:
  range_m: [-51.2, -25.6, -3, 51.2, 25.6, 1]
dataset:
  truth_range_m: [-51.2, -25.6, -3, 51.2, 25.6, 1]
  simulation:
    scenes: 100
train:
  steps: 600
  batch_size: 2
  learning_rate: 0.01
  power_dbm: [0, 20]
  validate_every: 300
validation:
  frames: 10
