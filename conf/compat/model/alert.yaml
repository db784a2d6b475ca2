# swift's network, with room for a tilted road. It sees under trees, and helpers mark themselves.
defaults:
  - swift

grid:
  range_m: [-140.8, -40, -4, 140.8, 40, 2]
headroom_m: 2
mark_helpers: true
score_threshold: 0.48
