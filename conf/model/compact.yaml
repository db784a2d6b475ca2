max_points: 16
encoder: code
features: 8
pooling: count_mean
receiver: aware
map_width: 32
stages:
  - {width: 48, layers: 2, up_width: 48}
  - {width: 96, layers: 3, up_width: 48}
score_threshold: 0.35
