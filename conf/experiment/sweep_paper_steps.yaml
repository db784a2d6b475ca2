# @package _global_
# From the paper's link to ours, one step at a time, with the paper's model.
defaults:
  - override /dataset: unseen
  - override /link: paper

checkpoint: paper
power_dbm: -10
sweep:
  variants:
    - scheme=greedy power_dbm=20
    - scheme=greedy
    - scheme=refined
    - link.dealt_blocks=true
    - link.dealt_blocks=true link.spare_subcarriers=2
    - link.dealt_blocks=true link.spare_subcarriers=2 link.iq=true
