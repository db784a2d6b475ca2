# @package _global_
# A small model of OpenCOOD's kind, trained on merged clouds.
defaults:
  - override /model: opencood

scheme: perfect
dataset:
  truth_range_m: [-40, -24, -3, 40, 24, 1]
model:
  grid:
    range_m: [-40, -24, -3, 40, 24, 1]
  features: 32
  map_width: 32
  stages:
    - {width: 32, layers: 2, up_width: 32}
    - {width: 64, layers: 2, up_width: 32}
train:
  merge_clouds: true
  steps: 2500
  validate_every: 2500
  batch_size: 1
  crop_m: null  # its encoder reads absolute coordinates
  crops_per_frame: 1
  ego_only_share: 0
  perfect_share: 1
