"""V2X-Real: OPV2V's layout, with `.bin` clouds and many classes."""

from collections.abc import Mapping
from typing import Any, ClassVar

from airfusion_perception.data.formats.opv2v import Opv2v


class V2xReal(Opv2v):
    defaults: ClassVar[Mapping[str, Any]] = {
        "truth_range_m": (-100, -40, -15, 100, 40, 15),
        "radio_range_m": 50,
        "right_handed": True,
    }
    corners_in_height = 2
    merges_labels = False
    lists_what_it_sees = False
    cloud_suffix = ".bin"
    ticks_per_frame = 1

    def is_target(self, kind: str) -> bool:
        """Its class "vehicle". Vans, buses and lorries are its class "truck"."""
        return kind in ("car", "policecar", "longvehicle", "vehicle")


READER = V2xReal
