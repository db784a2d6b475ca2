# @package _global_
# One model under deadlines from 0.2 to 10 ms, and what its voxel lists carry alone.
defaults:
  - override /dataset: unseen

sweep:
  deadline_ms: [0.2, 0.3, 0.5, 1, 10]
  variants:
    - ""
    - scheme=feedback_only link.deadline_ms=10
    - scheme=late link.deadline_ms=10
    - scheme=ego_only link.deadline_ms=10
