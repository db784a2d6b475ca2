defaults:
  - dataset: demo
  - channel: rician
  - _self_
