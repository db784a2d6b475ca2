# @package _global_
# The recipe of checkpoints/paper.safetensors: no noise, as in the paper.
defaults:
  - override /model: paper
  - override /link: paper

scheme: perfect
train:
  steps: 5000
  validate_every: 2500
