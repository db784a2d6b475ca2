# @package _global_
# A noise-robust head for checkpoint=<an OpenCOOD folder>, whose pillar encoder stays as it is.
dataset:
  simulation:
    scenes: 300
train:
  freeze_encoder: true
  steps: 800
  batch_size: 4
  power_dbm: [-25, 0]
  validate_every: 800
validation:
  frames: 10
