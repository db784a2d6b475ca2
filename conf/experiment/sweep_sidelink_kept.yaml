# @package _global_
# The default scheme's AP on the sidelink, beside its AP on the default channel.
defaults:
  - override /dataset: unseen

sweep:
  variants:
    - ""
    - channel=sidelink power_dbm=23
