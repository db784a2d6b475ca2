"""The backbones, which run on the fused features at the ego."""
