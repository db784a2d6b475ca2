# @package _global_
# Over-the-air against digital fusion under the same deadlines, with four helpers on a weak link.
defaults:
  - override /dataset: unseen

dataset:
  simulation: {scenes: 40, frames_per_scene: 1, min_agents: 5}
power_dbm: -10
sweep:
  deadline_ms: [0.2, 0.3, 0.5, 1, 2, 4, 10]
  variants:
    - ""
    - link.threshold=0.05
    - link.inversion=regularised
    - link.inversion=regularised link.threshold=0.05
    - link.senders_apart=false
    - scheme=digital_sparse link.bits=1
    - scheme=digital_sparse link.bits=2
    - scheme=digital_sparse link.bits=1 link.packet_fill=1 link.threshold=0.05
    - scheme=digital_sparse link.bits=2 link.packet_fill=1 link.threshold=0.05
    - scheme=digital_sparse link.bits=3 link.packet_fill=1 link.threshold=0.05
    - scheme=digital_sparse link.bits=1 link.packet_fill=1
    - scheme=digital_sparse link.bits=2 link.packet_fill=1
    - scheme=digital_sparse
    - scheme=late
    - scheme=ego_only link.deadline_ms=10
