"""The radio: channel models, link layers, and the medium through which schemes use them."""

from airfusion_perception.radio.channels.base import Channel, Site
from airfusion_perception.radio.channels.flat import EqualLoss

__all__ = ["Channel", "EqualLoss", "Site"]
