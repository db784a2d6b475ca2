# @package _global_
# From the paper's link to ours, one step at a time, with the paper's model.
defaults:
  - override /dataset: unseen
  - override /link: paper

dataset:
  simulation:
    frames_per_scene: 1
frames: 32
checkpoint: paper
power_dbm: -10
sweep:
  variants:
    - scheme=greedy
    - scheme=refined
    - link.dealt_blocks=true
    - link.dealt_blocks=true link.spare_subcarriers=2
    - link.dealt_blocks=true link.spare_subcarriers=2 link.iq=true
