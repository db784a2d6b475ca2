# @package _global_
# AP against each impairment.
defaults:
  - override /dataset: unseen

frames: 90
sweep:
  variants:
    - ""
    - scheme=ego_only
    - channel.csi_error_db=-10
    - channel.csi_error_db=-5
    - channel.csi_error_db=0
    - channel.phase_error_deg=15
    - channel.phase_error_deg=30
    - channel.phase_error_deg=60
    - channel.phase_error_deg=90
    - channel.timing_error_ns=50
    - channel.timing_error_ns=100
    - channel.timing_error_ns=300
    - channel.speed_kmh=60
    - channel.speed_kmh=120
    - channel.speed_kmh=180
    - dataset.pose_error_m=0.1
    - dataset.pose_error_m=0.2
    - dataset.pose_error_m=0.4
    - dataset.pose_error_m=0.8
    - dataset.heading_error_deg=0.5
    - dataset.heading_error_deg=1
    - dataset.heading_error_deg=2
    - dataset.delay_ms=100
    - dataset.delay_ms=200
    - dataset.pose_error_m=0.4 scheme=late
    - channel=v2v power_dbm=23
    - channel=v2v power_dbm=23 channel.environment=urban_blocked
    - channel=tdl power_dbm=23
    - power_dbm=-5
    - power_dbm=-5 channel.helper_loss_db=[30] link.admission=false
    - power_dbm=-5 channel.helper_loss_db=[30]
