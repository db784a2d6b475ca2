# @package _global_
# The paper's design, scored when the clouds were taken and when their features have arrived.
defaults:
  - override /dataset: traffic
  - override /link: paper

dataset:
  simulation: {frames_per_scene: 2}
checkpoint: paper
scheme: greedy
sweep:
  variants:
    - ""
    - score_at=delivery
    - scheme=ego_only
