# @package _global_
# train_default on OPV2V, sized for one GPU. Give dataset.root=<the folder above the splits>.
# It has not been run on a GPU, and its schedule is not tuned on OPV2V.
defaults:
  - train_default
  - override /dataset: opv2v

dataset:
  split: train
train:
  steps: 60000
  batch_size: 16  # 4 whole frames
  validate_every: 5000
validation:
  frames: 400
