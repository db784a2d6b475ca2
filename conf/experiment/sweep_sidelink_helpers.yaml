# @package _global_
# AP against total time on the sidelink with up to 15 helpers.
defaults:
  - override /dataset: unseen
  - override /channel: sidelink

dataset:
  max_agents: 16
  simulation: {series: sidelink, scenes: 8, frames_per_scene: 1, min_agents: 16, max_agents: 16}
checkpoint: compact
power_dbm: 23
sweep:
  max_agents: [4, 8, 16]
  scheme: [refined, lattice, digital_sparse, early, late]
  variants:
    - ""
    - channel.antennas=4
    - link.deadline_ms=2.5
    - scheme=ego_only
