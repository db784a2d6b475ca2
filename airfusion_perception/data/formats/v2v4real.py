"""V2V4Real: OPV2V's layout, with each agent's labels in its own LiDAR's frame."""

from collections.abc import Mapping
from typing import Any, ClassVar

from airfusion_perception.data.annotation import finite_numbers
from airfusion_perception.data.formats.opv2v import Opv2v
from airfusion_perception.data.index import Recording


class V2v4Real(Opv2v):
    defaults: ClassVar[Mapping[str, Any]] = {
        "label_frame": "sensor",
        "truth_range_m": (-100, -40, -5, 100, 40, 3),
        "right_handed": True,
    }
    corners_in_height = 2
    merges_labels = False
    ticks_per_frame = 1

    def is_target(self, kind: str) -> bool:
        return kind != "pedestrian"

    def shared_id(self, recording: Recording, key: str, vehicle: dict[str, Any]) -> str:
        """The vehicle's `ass_id`, or an id of this agent's own if `ass_id` is -1.

        As in V2V4Real's own loader, the key is used if `ass_id` is missing.
        """
        shared = vehicle.get("ass_id")
        number = finite_numbers([key if shared is None else shared])
        if not number.size:
            return str(shared or key)
        if number[0] == -1:
            number = finite_numbers([key, recording.agent])
            if not number.size:
                return f"{recording.agent}/{key}"
            number[0] += 100 * number[1]
        return f"{number[0]:.0f}"


READER = V2v4Real
