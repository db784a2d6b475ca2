# @package _global_
# A noise-robust head for the default model. The encoder stays fixed, so helpers send what they sent
# before, and only the ego's part learns to cope with a weak link.
defaults:
  - override /dataset: mixed

checkpoint: hardy
train:
  freeze_encoder: true
  steps: 600
  learning_rate: 0.001
  second_stage_share: 0.15
  batch_size: 8
  crops_per_frame: 4
  crop_m: 56
  whole_recordings: true
  workers: auto
  power_dbm: [-26, -12]
  perfect_share: 0.1
