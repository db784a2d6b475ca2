# @package _global_
# A noise-robust head on the paper checkpoint's frozen encoder.
defaults:
  - override /link: paper

checkpoint: paper
scheme: greedy
train:
  freeze_encoder: true
  steps: 1000
  learning_rate: 0.002
  power_dbm: [-27, -7]
  perfect_share: 0.1
