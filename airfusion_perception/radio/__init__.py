"""Channel models, their impairments, and the time that data and control take."""

from airfusion_perception.radio.channel import Channel, Site
from airfusion_perception.radio.flat import EqualLoss

__all__ = ["Channel", "EqualLoss", "Site"]
