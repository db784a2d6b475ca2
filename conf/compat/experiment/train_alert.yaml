# @package _global_
# The first stage of checkpoints/alert.safetensors. From keen's weights, it learns to read the
# helpers' marks, to find cars under trees, and to give a lone voxel no higher a score than is due.
defaults:
  - train_keen
  - override /model: alert

checkpoint: null
score_threshold: null
link:
  admission_snr_db: -7
dataset:
  simulation:
    series: grown
train:
  warm_start: keen
  steps: 6000
  validate_every: 1000
  power_dbm: [-17, 20]
  overgrown_share: 0.45
  multipath_share: 0.3
  lift_m: 0.35
  balanced_scores: false
