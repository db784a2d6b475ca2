# @package _global_
# The paper's runs with checkpoint=<a trained F-Cooper>, whose pillars are averaged as in the paper.
defaults:
  - override /dataset: opv2v

link:
  pooling: mean
reproduce:
  only: perception
  agents: [2]  # as the Culver frames have. The paper has [3, 4]
  power_dbm: [-15, -10, 0, 20]
