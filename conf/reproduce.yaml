# Values that are not set here have their defaults; `airfusion reproduce --show` prints them all.
defaults:
  - dataset: demo
  - channel: rician
  - link: paper
  - _self_
  - experiment: null

checkpoint: paper
link:
  waiver: dataset
  ego_transmits: true
