# @package _global_
# The second stage of checkpoints/steady.safetensors: new streets, with parts of vehicles missing.
defaults:
  - train_steady

dataset:
  simulation:
    series: more
    scenes: 1500
train:
  steps: 6500
  learning_rate: 0.002
  validate_every: 1300
  distorted_share: 0.6
  masked_share: 0.8
