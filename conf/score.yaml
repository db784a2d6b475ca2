defaults:
  - dataset: demo
  - _self_
