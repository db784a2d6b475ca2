# @package _global_
# Which scheme is best over power and number of helpers, on streets that all have five agents.
defaults:
  - override /dataset: unseen

dataset:
  simulation:
    scenes: 16
    frames_per_scene: 1
    min_agents: 5
sweep:
  scheme: [refined, digital_sparse, late]
  power_dbm: [-30, -20, -10, 0, 20]
  max_agents: [2, 3, 5]
  # With time to spare it would take 4 bits, of which this model needs only 2.
  variants: ["", scheme=digital_sparse link.bits=2]
