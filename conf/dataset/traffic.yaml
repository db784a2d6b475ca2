# 12 simulated streets of 1.2 s each, for studies of delay. Cars brake, change lanes and turn.
# No shipped model has met this series.
simulation:
  series: traffic
  scenes: 12
  frames_per_scene: 12
  manoeuvre_share: 0.6
