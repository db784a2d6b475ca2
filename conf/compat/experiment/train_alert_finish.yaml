# @package _global_
# The last stage of checkpoints/alert.safetensors: new streets, and helpers that only their marks
# give away.
defaults:
  - train_alert_calm

seed: 2
dataset:
  simulation:
    series: marked
    scenes: 1500
train:
  steps: 3600
  learning_rate: 0.0012
  validate_every: 900
  hidden_helper_share: 0.25
  distorted_share: 0.4
  pasted_share: 0.2
  overgrown_share: 0.3
  multipath_share: 0.2
