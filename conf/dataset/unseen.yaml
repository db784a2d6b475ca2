# 240 simulated frames for the studies in the manual. No shipped model has met this series.
simulation:
  series: unseen
  scenes: 80
  frames_per_scene: 3
