# @package _global_
# AP against total time, without and with the ego's query.
defaults:
  - override /dataset: unseen

dataset:
  simulation: {scenes: 40, frames_per_scene: 1}
checkpoint: compact
sweep:
  deadline_ms: [0.3, 0.6, 1, 10]
  variants:
    - ""
    - correct.query=true
    - correct.query=true correct.seen_cars=send link.deadline_ms=0.6
    - correct.query=true correct.seen_cars=drop link.deadline_ms=10
    - scheme=digital_sparse link.deadline_ms=0.6
    - scheme=digital_sparse link.deadline_ms=0.6 correct.query=true
