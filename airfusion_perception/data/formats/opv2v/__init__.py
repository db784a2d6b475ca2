"""OPV2V's layout, which V2XSet, V2V4Real, V2X-Real and users' own recordings share."""

from airfusion_perception.data.formats.opv2v.reader import Opv2v

__all__ = ["READER", "Opv2v"]
READER = Opv2v
