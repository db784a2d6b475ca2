# @package _global_
# V2XSet's published noisy setting, on any data set. Helpers correct nothing unless told to.
dataset:
  pose_error_m: 0.2
  height_error_m: 0.2
  heading_error_deg: 0.2
  fixed_delay_ms: 100
