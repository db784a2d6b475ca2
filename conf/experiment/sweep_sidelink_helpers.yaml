# @package _global_
# AP and total time on the sidelink with 1 to 15 helpers, from parked cars to 140 km/h.
defaults:
  - override /dataset: unseen
  - override /channel: sidelink

dataset:
  max_agents: 16
  simulation: {series: sidelink, scenes: 14, frames_per_scene: 1, min_agents: 16, max_agents: 16}
power_dbm: 23
sweep:
  max_agents: [2, 4, 8, 16]
  scheme: [refined, digital_sparse, late]
  variants:
    - ""
    - channel.speed_kmh=0
    - channel.speed_kmh=140
    - link.deadline_ms=5
    # The digital rival with a coarser code, or with fuller packets
    - scheme=digital_sparse link.bits=2
    - scheme=digital_sparse link.bits=2 channel.speed_kmh=0
    - scheme=digital_sparse link.bits=2 channel.speed_kmh=140
    - scheme=digital_sparse link.packet_fill=1 link.deadline_ms=5
