"""Channel models, their impairments, and the time that data and control take."""

from airfusion_perception.radio.channels.base import Channel, Site
from airfusion_perception.radio.channels.flat import EqualLoss

__all__ = ["Channel", "EqualLoss", "Site"]
