# @package _global_
# The recipe of checkpoints/compact.safetensors.

# A fifth of the samples have these impairments.
channel:
  csi_error_db: -14
  phase_error_deg: 15
link:
  control_rate_mbps: 12
  channel_knowledge: perfect
  deadline_ms: null
  airtime_budget_ms: 2.5
  admission_snr_db: -6
train:
  steps: 14000
  impaired_share: 0.2
  validate_every: 2000
