"""Data augmentation for point clouds."""
