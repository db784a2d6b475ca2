# @package _global_
# Full-size PointPillars through the channel, on whole OPV2V frames: about 30 epochs on one GPU.
defaults:
  - override /dataset: opv2v
  - override /model: opencood

dataset:
  split: train
train:
  steps: 50000
  batch_size: 4
  crop_m: null
  crops_per_frame: 1
  learning_rate: 0.002
  power_dbm: [-15, 25]
  workers: 8
validation:
  frames: 400
