# alert's network, and a second stage that checks each box against the agent's own rays.
defaults:
  - alert

second_stage: true
score_threshold: 0.28
