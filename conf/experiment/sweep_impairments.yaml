# @package _global_
# AP against each of the radio's impairments.
defaults:
  - override /dataset: unseen

dataset:
  simulation: {scenes: 40, frames_per_scene: 1}
sweep:
  variants:
    - ""
    - scheme=ego_only
    - scheme=feedback_only
    - scheme=digital_sparse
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
    - channel=v2v power_dbm=23
    - channel=v2v power_dbm=23 channel.environment=urban_blocked
    - channel=tdl power_dbm=23
    - power_dbm=-5
    - power_dbm=-5 channel.helper_loss_db=[15] link.admission=false
    - power_dbm=-5 channel.helper_loss_db=[15]
    - power_dbm=-5 channel.helper_loss_db=[30]
