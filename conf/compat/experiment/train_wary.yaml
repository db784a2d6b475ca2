# @package _global_
# The second run of checkpoints/wary.safetensors. It trains encoder and RPN on, on untidy streets.
defaults:
  - train_alert_finish

seed: 3
dataset:
  simulation:
    series: untidy
    scenes: 1400
    physical_share: 0.6
    untidy_share: 0.8
train:
  steps: 1700
  learning_rate: 0.001
  validate_every: 850
  pasted_share: 0.1
  overgrown_share: 0.2
