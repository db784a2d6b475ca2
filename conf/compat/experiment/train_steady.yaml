# @package _global_
# The first stage of checkpoints/steady.safetensors. It trains swift on, for two and a half times as
# many samples: on twice the streets, with flawed clouds, and with room for a tilted road.
defaults:
  - train_swift

checkpoint: swift
score_threshold: 0.42
grid:
  range_m: [-140.8, -40, -4, 140.8, 40, 2]
dataset:
  pose_error_m: 0.2
  heading_error_deg: 0.25
  height_error_m: 0.1
  simulation:
    scenes: 3000
train:
  steps: 12000
  crops_per_frame: 4
  batch_size: 16
  background_share: 0.15
  learning_rate: 0.003
  distorted_share: 0.5
