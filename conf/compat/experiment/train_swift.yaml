# @package _global_
# The recipe of checkpoints/swift.safetensors: a sparse model, under deadlines, on mixed streets.
defaults:
  - override /dataset: streets
  - override /model: swift

# A fifth of the samples have these impairments.
dataset:
  pose_error_m: 0.1
  heading_error_deg: 0.2
link:
  admission_snr_db: -13
channel:
  csi_error_db: -14
  phase_error_deg: 15
train:
  steps: 16000
  validate_every: 2000
  batch_size: 4
  crop_m: 56
  impaired_share: 0.2
  power_dbm: [-17, 26]
  # A crop holds under half of a frame's voxels, so its deadlines are shorter than a frame's.
  deadline_ms: [0.13, 5]
  # The digital rival is trained for too.
  digital_share: 0.12
  perfect_share: 0.04
  ego_only_share: 0.03
validation:
  frames: 30
