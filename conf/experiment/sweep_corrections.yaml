# @package _global_
# AP against errors of pose and delay, without and with the helpers' corrections.
defaults:
  - override /dataset: traffic

frames: 72
sweep:
  variants:
    - ""
    - scheme=ego_only
    - correct.pose=true correct.delay=true
    - dataset.pose_error_m=0.6 dataset.heading_error_deg=0.6
    - dataset.pose_error_m=0.6 dataset.heading_error_deg=0.6 correct.pose=true
    - dataset.pose_error_m=1 dataset.heading_error_deg=1
    - dataset.pose_error_m=1 dataset.heading_error_deg=1 correct.pose=true
    - dataset.pose_error_m=0.2 dataset.heading_error_deg=0.2 dataset.height_error_m=0.2
      dataset.fixed_delay_ms=100
    - dataset.pose_error_m=0.2 dataset.heading_error_deg=0.2 dataset.height_error_m=0.2
      dataset.fixed_delay_ms=100 correct.pose=true correct.delay=true
    - dataset.fixed_delay_ms=300
    - dataset.fixed_delay_ms=300 correct.delay=true
    - dataset.pose_error_m=5 dataset.heading_error_deg=10 dataset.fixed_delay_ms=500
    - dataset.pose_error_m=5 dataset.heading_error_deg=10 dataset.fixed_delay_ms=500
      correct.pose=true correct.delay=true
    - dataset.pose_error_m=0.6 dataset.heading_error_deg=0.6 scheme=late
    - dataset.pose_error_m=0.6 dataset.heading_error_deg=0.6 scheme=late correct.pose=true
