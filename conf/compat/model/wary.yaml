# alert's network, and a second stage that checks each box against the agent's own rays.
# A helper sends only a few voxels of each vehicle.
defaults:
  - alert

second_stage: true
selects_by_priority: true
score_threshold: 0.28
