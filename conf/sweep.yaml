# Values that are not set here have their defaults; `airfusion sweep --show` prints them all.
defaults:
  - dataset: demo
  - channel: rician
  - link: fast
  - _self_
  - experiment: null

sweep: {}
