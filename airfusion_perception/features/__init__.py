"""Sparse voxel features, their statistics, and the functions that pool them."""
