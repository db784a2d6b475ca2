# @package _global_
# What the compact model's own steps add, and its AP at low power.
defaults:
  - override /dataset: unseen

power_dbm: -10
sweep:
  variants:
    - link.selection=false
    - ""
    - link.snr_aware=false
    - scheme=digital_sparse
    - scheme=late
    - power_dbm=-20
    - power_dbm=-20 link.snr_aware=false
    - power_dbm=-25
    - power_dbm=-30
    - power_dbm=-40
    - power_dbm=-40 link.snr_aware=false
