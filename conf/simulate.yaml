defaults:
  - _self_

simulation:
  encoding: ascii
