# 20 simulated frames. No shipped model was trained or validated on this series.
simulation:
  series: demo
  scenes: 10
  frames_per_scene: 2
  min_agents: 3
