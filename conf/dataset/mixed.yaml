# The training scenes of train_default: 4.2 GB in the cache. Half are like OPV2V, and half have
# physical LiDARs, real cars' sizes and cluttered streets.
ego: each
simulation:
  series: recipe
  scenes: 1500
  physical_share: 0.5
  untidy_share: 0.5
  far_share: 0.5
  roadside_share: 0.4
  even_length_share: 0.7
