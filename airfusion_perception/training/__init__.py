"""Training through the link: samples, data augmentation, the optimiser and the loop."""
