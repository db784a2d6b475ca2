# @package _global_
# The paper's runs on OPV2V's test split, on a grid of its size, 256 x 352.
defaults:
  - override /dataset: opv2v

grid:
  range_m: [-70.4, -51.2, -3, 70.4, 51.2, 1]
dataset:
  truth_range_m: [-70.4, -40, -3, 70.4, 40, 1]
reproduce:
  only: perception
