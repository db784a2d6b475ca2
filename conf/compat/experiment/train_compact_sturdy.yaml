# @package _global_
# The short second stage of checkpoints/compact.safetensors: new streets, on which no car length is
# more likely than another, and a quarter of the samples with all of these impairments.
dataset:
  simulation:
    series: sturdy
    scenes: 600
    even_length_share: 1
  pose_error_m: 0.15
  heading_error_deg: 0.3
channel:
  csi_error_db: -10
  phase_error_deg: 30
link:
  control_rate_mbps: 12
  channel_knowledge: perfect
  deadline_ms: null
  airtime_budget_ms: 2
train:
  steps: 3000
  learning_rate: 0.0015
  impaired_share: 0.25
  validate_every: 3000
