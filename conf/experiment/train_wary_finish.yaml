# @package _global_
# The last run of checkpoints/wary.safetensors: the second stage again, now on the new RPN's boxes.
defaults:
  - train_wary_check

checkpoint: wary
seed: 5
train:
  warm_start: null
  batch_size: 2
  steps: 7000
  learning_rate: 0.003
  validate_every: 3500
