# @package _global_
# The first run of checkpoints/hardy.safetensors. On new streets, wary's encoder and RPN learn to
# make do with the few voxels of each vehicle that selection by priority leaves.
defaults:
  - train_wary

checkpoint: wary
seed: 6
dataset:
  simulation:
    series: hardy
    scenes: 1600
train:
  steps: 3400
  learning_rate: 0.0012
  validate_every: 1700
