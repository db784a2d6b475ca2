# @package _global_
# AP against total time for every scheme, at a high and a low power.
defaults:
  - override /dataset: unseen

dataset:
  simulation:
    frames_per_scene: 1
frames: 32
sweep:
  scheme: [refined, digital_sparse, late, early, naive]
  power_dbm: [20, -10]
  deadline_ms: [0.15, 0.3, 0.6, 1.2, 2.5, 10]
  variants:
    - ""
    - scheme=refined link.threshold=0.6 link.deadline_ms=10
    - scheme=digital_sparse link.threshold=0.6 link.deadline_ms=10 link.bits=1
    - scheme=digital_sparse link.deadline_ms=10 link.bits=1
    - scheme=digital_sparse link.deadline_ms=10 link.bits=2
    - scheme=vanilla link.deadline_ms=10
    - scheme=digital link.deadline_ms=10
    - scheme=feedback_only link.deadline_ms=10
    - scheme=perfect link.deadline_ms=10
    - scheme=ego_only link.deadline_ms=10
