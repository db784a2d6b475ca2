# @package _global_
# Trains the default model's network from random weights to a finished checkpoint.
# It takes any data set: add, for example, dataset=v2xset dataset.root=<folder>.
defaults:
  - override /dataset: mixed
  - override /model: hardy

grid:
  range_m: auto  # the range that the data set scores

train:
  # The schedule. Everything below scales with the number of steps.
  steps: 6000
  second_stage_share: 0.15
  choose_threshold: true
  validate_every: 2000

  # A batch is 8 crops from 2 simulated frames, or 2 whole frames of a recorded data set.
  batch_size: 8
  crops_per_frame: 4
  crop_m: 56
  whole_recordings: true
  workers: auto

  # Data augmentation, beyond turning, mirroring and scaling
  hidden_helper_share: 0.25  # teaches the model to read the helpers' marks
  pasted_share: 0.3  # copies vehicles to new places, and adds clutter

  # Each sample draws its own link. A crop holds under half of a frame's voxels, so these deadlines
  # are shorter than a frame's.
  power_dbm: [-17, 26]
  deadline_ms: [0.13, 5]
  digital_share: 0.12  # so that the digital rival is trained for too
  perfect_share: 0.04
  ego_only_share: 0.03
  impaired_share: 0.2  # these samples get the pose errors and the channel impairments below

dataset:
  ego: each
  pose_error_m: 0.1
  heading_error_deg: 0.2
channel:
  csi_error_db: -14
  phase_error_deg: 15
