# @package _global_
# What the compact model's own steps add, and what the real link costs.
defaults:
  - override /dataset: unseen

dataset:
  simulation:
    frames_per_scene: 1
frames: 32
checkpoint: compact
power_dbm: -10
sweep:
  variants:
    - link.control_rate_mbps=12 link.channel_knowledge=perfect link.deadline_ms=null link.selection=false
    - link.control_rate_mbps=12 link.channel_knowledge=perfect
    - link.control_rate_mbps=12
    - ""
    - power_dbm=-20
    - power_dbm=-20 link.snr_aware=false
