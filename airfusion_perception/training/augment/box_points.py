"""Which vehicle each point of a cloud belongs to."""

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.common.jit import compiled

_MARGIN_M = 0.15  # a box is widened by this, and lifted off the road


@compiled()
def places_in_boxes(points: NDArray, boxes: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """The indices [M] of the points [P, 4] that lie in a box [B, 7], and those of their boxes.

    The third array [M, 3] is where they lie in it, from 0 to 1: along, across and upwards.
    """
    owner, place = np.full(len(points), -1), np.empty((len(points), 3))
    for box in range(len(boxes)):
        x, y, z, length, width, height, yaw = boxes[box]
        cos, sin = np.cos(yaw), np.sin(yaw)
        length, width = length + 2 * _MARGIN_M, width + 2 * _MARGIN_M
        for i in range(len(points)):
            dx, dy = points[i, 0] - x, points[i, 1] - y
            if abs(dx) > length or abs(dy) > length:
                continue
            along, across = (
                (dx * cos + dy * sin) / length + 0.5,
                (dy * cos - dx * sin) / width + 0.5,
            )
            up = (points[i, 2] - z - _MARGIN_M) / height + 0.5
            if 0 <= along < 1 and 0 <= across < 1 and 0 <= up < 1:
                owner[i], place[i, 0], place[i, 1], place[i, 2] = box, along, across, up
    inside = np.flatnonzero(owner >= 0)
    return inside, owner[inside], place[inside]
