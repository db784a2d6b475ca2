"""DAIR-V2X-C, the cooperative part of DAIR-V2X."""

from airfusion_perception.data.formats.dair_v2x.reader import DairV2x

__all__ = ["READER", "DairV2x"]
READER = DairV2x
