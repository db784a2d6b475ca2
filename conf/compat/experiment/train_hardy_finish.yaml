# @package _global_
# The last run of checkpoints/hardy.safetensors: the second stage, on the new RPN's boxes.
defaults:
  - train_wary_finish

checkpoint: hardy
score_threshold: 0.24
seed: 7
dataset:
  simulation:
    series: hardy
    scenes: 1600
train:
  steps: 1600
  learning_rate: 0.002
  validate_every: 1600
