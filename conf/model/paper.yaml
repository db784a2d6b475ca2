# The paper's features and pooling, before the same detector as compact's.
defaults:
  - compact
  - _self_

encoder: wide
features: 128
pooling: mean
receiver: pooled
