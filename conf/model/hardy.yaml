# The network of the default model.
grid:
  # The heights leave room for a tilted road.
  range_m: [-140.8, -40, -4, 140.8, 40, 2]
  # With voxels of 0.8 m, a car's exact position travels in the features, not in the voxel lists.
  voxel_m: 0.8
max_points: 64
mark_helpers: true

encoder: code
sparse: true
headroom_m: 2
features: 10
crowding: 0.6
selects_by_priority: true

pooling: count_mean
receiver: learned
map_width: 64
stages:
  - {width: 64, layers: 1, stride: 1, up_width: 48}
  - {width: 96, layers: 3, up_width: 64}
  - {width: 96, layers: 1, up_width: 32}
second_stage: true
score_threshold: 0.24
