# @package _global_
# A noise-robust head for checkpoint=<an OpenCOOD folder>, whose pillar encoder stays as it is.
dataset:
  simulation:
    scenes: 300
train:
  freeze_encoder: true
  steps: 200
  batch_size: 4
  power_dbm: [-22, -5]
  perfect_share: 0.3
  validate_every: 200
validation:
  frames: 4
