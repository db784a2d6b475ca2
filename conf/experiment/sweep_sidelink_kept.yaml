# @package _global_
# What the default scheme keeps of its AP on the sidelink. Add another `dataset=` to ask it there.
defaults:
  - override /dataset: unseen

checkpoint: compact
sweep:
  variants:
    - ""
    - channel=sidelink power_dbm=23
