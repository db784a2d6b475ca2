# @package _global_
# AP against total time on the sidelink, over bandwidth, antennas, speed, distance and deadline.
defaults:
  - override /dataset: unseen
  - override /channel: sidelink

dataset:
  simulation: {series: sidelink, scenes: 30, frames_per_scene: 1}
checkpoint: compact
power_dbm: 23
sweep:
  scheme: [refined, lattice, digital_sparse, early, late]
  variants:
    - ""
    - channel.bandwidth_mhz=20
    - channel.bandwidth_mhz=40
    - channel.antennas=2
    - channel.antennas=4
    - channel.speed_kmh=0
    - channel.speed_kmh=140
    - channel.distance_m=300
    - channel.distance_m=1000
    - link.deadline_ms=1
    - link.deadline_ms=1.5
    - scheme=greedy
    - scheme=vanilla
    - scheme=naive
    - scheme=digital
    - scheme=feedback_only
    - scheme=perfect
    - scheme=ego_only
    - scheme=vanilla channel.speed_kmh=0
    - scheme=refined channel.speed_kmh=0 channel.antennas=4
    - scheme=refined channel.speed_kmh=0 channel.peak_limit_db=3
    - scheme=refined channel.speed_kmh=0 channel.frequency_offset_hz=590
    - scheme=digital_sparse link.bits=2 channel.speed_kmh=0
    - scheme=digital_sparse link.bits=2 channel.distance_m=300
