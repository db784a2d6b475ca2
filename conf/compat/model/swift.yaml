# With voxels of 0.8 m, a car's exact place travels in the features and not in the voxel lists.
grid:
  voxel_m: 0.8
max_points: 64
encoder: code
sparse: true
crowding: 0.6
features: 10
pooling: count_mean
receiver: learned
map_width: 64
stages:
  - {width: 64, layers: 1, stride: 1, up_width: 48}
  - {width: 96, layers: 3, up_width: 64}
  - {width: 96, layers: 1, up_width: 32}
score_threshold: 0.48
