# Values that are not set here have their defaults; `airfusion train --show` prints them all.
defaults:
  - dataset: simulated
  - channel: rician
  - link: fast
  - model: compact
  - _self_
  - experiment: null
