# @package _global_
# The recipe of checkpoints/keen.safetensors. It trains steady on, to tell vehicles from clutter
# wherever they stand, and however far away.
defaults:
  - train_steady_finish

checkpoint: steady
score_threshold: 0.54
dataset:
  simulation:
    series: moved
    scenes: 2000
train:
  steps: 5500
  batch_size: 24
  validate_every: 1100
  far_crop_share: 0.35
  pasted_share: 0.3
  score_weight: 5
  iou_exponent: 0.35
  masked_share: 0.5
