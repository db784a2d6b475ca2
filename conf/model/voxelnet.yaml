# The paper's system model: 3D voxels, each with features of its own. The ego stacks the slices.
grid:
  slices: 4
max_points: 16
encoder: voxelnet
features: 16
pooling: count_mean
receiver: none
map_width: 16
stages:
  - {width: 48, layers: 2, up_width: 48}
  - {width: 96, layers: 3, up_width: 48}
score_threshold: 0.35
