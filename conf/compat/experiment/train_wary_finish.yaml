# @package _global_
# The last run of checkpoints/wary.safetensors: the second stage again, now on the new RPN's boxes.
defaults:
  - train_wary_check

checkpoint: wary
seed: 5
dataset:
  simulation:
    scenes: 2000
train:
  warm_start: null
  batch_size: 4
  steps: 3200
  learning_rate: 0.003
  validate_every: 3200
