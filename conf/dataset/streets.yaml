# A training set, half like OPV2V and half like physical LiDARs on real streets: 4.5 GB cached.
ego: each
simulation:
  series: streets
  scenes: 1500
  physical_share: 0.5
  far_share: 0.5
  roadside_share: 0.4
  even_length_share: 0.7
