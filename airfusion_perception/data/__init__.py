"""Data sets: their formats, index, clouds, labels and frames."""

from airfusion_perception.data.clouds.reading import read_cloud

__all__ = ["read_cloud"]
