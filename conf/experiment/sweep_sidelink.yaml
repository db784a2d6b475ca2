# @package _global_
# AP and total time on the sidelink, over speed, bandwidth, antennas, distance and deadline.
defaults:
  - override /dataset: unseen
  - override /channel: sidelink

dataset:
  simulation: {series: sidelink, scenes: 30, frames_per_scene: 1}
power_dbm: 23
sweep:
  scheme: [refined, digital_sparse, late]
  variants:
    - ""
    - channel.speed_kmh=0
    - channel.speed_kmh=140
    - channel.bandwidth_mhz=40
    - channel.antennas=4
    - channel.distance_m=300
    - channel.distance_m=1000
    - link.deadline_ms=1
    - link.deadline_ms=1.5
    - link.deadline_ms=2.5
    # The digital rival with a coarser code, or with fuller packets
    - scheme=digital_sparse link.bits=2
    - scheme=digital_sparse link.bits=2 channel.speed_kmh=0
    - scheme=digital_sparse link.bits=2 channel.speed_kmh=140
    - scheme=digital_sparse link.bits=2 channel.bandwidth_mhz=40
    - scheme=digital_sparse link.bits=2 channel.antennas=4
    - scheme=digital_sparse link.bits=2 channel.distance_m=300
    - scheme=digital_sparse link.bits=2 channel.distance_m=1000
    - scheme=digital_sparse link.packet_fill=1 channel.distance_m=1000
    - scheme=digital_sparse link.packet_fill=1 link.deadline_ms=1
    - scheme=digital_sparse link.packet_fill=1 link.deadline_ms=1.5
    - scheme=digital_sparse link.packet_fill=1 link.deadline_ms=2.5
    # Without channel prediction, and with the other power rules
    - scheme=refined link.pilot_repeats=1
    - scheme=refined link.pilot_repeats=2
    - scheme=refined link.pilot_repeats=1 channel.speed_kmh=140
    - scheme=refined link.power_rule=truncated
    - scheme=refined link.power_rule=mmse
    - scheme=refined link.power_rule=mmse channel.distance_m=1000
    # A transmitter's limits, and the other schemes
    - scheme=refined channel.peak_limit_db=3
    - scheme=refined channel.frequency_offset_hz=590
    - scheme=vanilla
    - scheme=naive
    - scheme=lattice
    - scheme=digital
    - scheme=early
    - scheme=feedback_only
    - scheme=perfect
