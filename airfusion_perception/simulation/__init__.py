"""Procedural streets and a ray-cast LiDAR, written in OPV2V's format."""

from airfusion_perception.simulation.lidar import simulator_available

__all__ = ["simulator_available"]
