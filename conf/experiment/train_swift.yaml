# @package _global_
# A model with voxels of 0.8 m and a learned receiver, trained under deadlines on mixed streets.
defaults:
  - override /dataset: streets
  - override /model: swift

# A fifth of the samples have these impairments.
dataset:
  pose_error_m: 0.1
  heading_error_deg: 0.2
channel:
  csi_error_db: -14
  phase_error_deg: 15
train:
  steps: 16000
  validate_every: 4000
  impaired_share: 0.2
  crops_per_frame: 4
  background_share: 0.2
  targets: delivered
  power_dbm: [-18, 23]
  # A crop holds about a fifth of a frame's voxels, so its deadlines are shorter than a frame's.
  deadline_ms: [0.13, 4]
  # The digital rival is trained for too.
  digital_share: 0.12
  perfect_share: 0.05
  ego_only_share: 0.05
validation:
  frames: 30
