"""Takes parts of the vehicles out of training clouds, so that a network learns them from scraps.

The ranges of values are guesses. None is fitted to data.
"""

from dataclasses import dataclass

import numba
import numpy as np
from numpy.typing import NDArray

_PARTS = (4, 2, 3)  # of a box: along, across and upwards
_MASKED_CHANCE = 0.7  # of each vehicle
_LEAST_KEPT = 0.1
_MOST_DARK = 0.7  # the share of its parts that return nothing
_MARGIN_M = 0.15  # a box is widened by this, and lifted off the road


@dataclass(frozen=True)
class Masking:
    """How many of its returns each part of each vehicle keeps. That is the same for all agents."""

    boxes: NDArray  # [B, 7]
    kept_share: NDArray  # [B, along, across, upwards]
    rng: np.random.Generator

    @classmethod
    def draw(cls, boxes: NDArray, rng: np.random.Generator) -> "Masking":
        boxes = boxes[rng.random(len(boxes)) < _MASKED_CHANCE]
        dimmed, dark = rng.random((2, len(boxes), 1, 1, 1))
        shown = rng.random((len(boxes), *_PARTS)) > _MOST_DARK * dark
        return cls(boxes, shown * _LEAST_KEPT**dimmed, rng)

    def apply(self, points: NDArray) -> NDArray:
        """One agent's points [P, 4] in the boxes' frame -> those that are left."""
        share = _kept_share(points, self.boxes, self.kept_share)
        return points[self.rng.random(len(points)) < share]


@numba.njit(cache=True, nogil=True)
def _kept_share(points: NDArray, boxes: NDArray, of_parts: NDArray) -> NDArray:
    """That of the part in which each point lies [P], and 1 outside the boxes."""
    share = np.ones(len(points))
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
                part = int(along * _PARTS[0]), int(across * _PARTS[1]), int(up * _PARTS[2])
                share[i] = of_parts[box, part[0], part[1], part[2]]
    return share
