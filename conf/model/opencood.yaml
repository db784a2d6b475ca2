# PointPillars at the size that OpenCOOD uses. Train it on whole frames, on a GPU.
max_points: 32
encoder: opencood
features: 64
pooling: count_mean
receiver: none
map_width: 64
stages:
  - {width: 64, layers: 3, up_width: 128}
  - {width: 128, layers: 5, up_width: 128}
  - {width: 256, layers: 8, up_width: 128}
anchors: {}
