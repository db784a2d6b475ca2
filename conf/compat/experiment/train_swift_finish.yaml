# @package _global_
# The second stage of checkpoints/swift.safetensors: new streets, most of them of OPV2V's kind, on
# which no car length is more likely than another.
defaults:
  - train_swift

dataset:
  simulation:
    series: finish
    scenes: 900
    physical_share: 0.2
    far_share: 0.3
    even_length_share: 1
train:
  steps: 3500
  learning_rate: 0.0015
  validate_every: 3500
