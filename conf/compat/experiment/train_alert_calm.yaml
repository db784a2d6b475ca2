# @package _global_
# The second stage of checkpoints/alert.safetensors: short and slow, on cleaner clouds.
defaults:
  - train_alert

checkpoint: alert
seed: 1
train:
  warm_start: null
  steps: 700
  learning_rate: 0.0005
  distorted_share: 0.25
  pasted_share: 0.1
  overgrown_share: 0.2
  multipath_share: 0.1
  lift_m: 0.2
