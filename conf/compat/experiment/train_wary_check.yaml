# @package _global_
# The first run of checkpoints/wary.safetensors. A second stage learns to check alert's boxes, on
# whole frames.
defaults:
  - train_wary
  - override /model: wary

checkpoint: null
score_threshold: null
seed: 4
train:
  warm_start: alert
  only_second_stage: true
  crop_m: null
  crops_per_frame: 1
  batch_size: 1
  steps: 6000
  learning_rate: 0.004
  validate_every: 3000
  power_dbm: [-14, 26]
  deadline_ms: [0.3, 10]
  hidden_helper_share: 0.1
