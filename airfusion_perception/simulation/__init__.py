"""Procedural streets and a ray-cast LiDAR, written in OPV2V's format."""
