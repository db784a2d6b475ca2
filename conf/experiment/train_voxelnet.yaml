# @package _global_
# A short run of the model with 3D voxels. It shows that the model learns, and is far from its best.
defaults:
  - override /model: voxelnet

dataset:
  simulation:
    scenes: 300
train:
  steps: 300
  batch_size: 4
  power_dbm: [0, 20]
  validate_every: 100
validation:
  frames: 4
