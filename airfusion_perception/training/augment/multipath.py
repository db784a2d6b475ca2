"""Adds the multipath returns of shiny vehicles to training clouds.

A ray that glances off paint or glass gives a point beside the vehicle, or none. One that comes by
way of a wet road gives a point under it. The ranges of values are guesses. None is fitted to data.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.training.augment.base import Augmentation, Scene
from airfusion_perception.training.augment.box_points import places_in_boxes

_FLAW_CHANCE = (0.5, 0.2, 0.2)  # per vehicle: stray points, a mirror image, a missing top
_MOST_SHARE = (0.25, 0.12)  # the largest shares of stray and of mirrored points
_STRAY_M = (0.7, 0.7, 0.2)  # the standard deviations in x, y and z
_LOWEST_TOP = 0.45  # as a share of the vehicle's height


@dataclass(frozen=True)
class Multipath(Augmentation):
    """The multipath effects of each vehicle, which are the same for all agents."""

    boxes: NDArray  # [B, 7]
    stray_share: NDArray  # [B]
    mirrored_share: NDArray  # [B]
    top: NDArray  # [B], the share of its height above which it returns nothing
    rng: np.random.Generator

    @classmethod
    def draw(cls, scene: Scene, rng: np.random.Generator) -> Self:
        boxes = scene.boxes
        flaws = rng.random((len(boxes), 3)) * (rng.random((len(boxes), 3)) < _FLAW_CHANCE)
        strays, mirrored = (flaws[:, :2] * _MOST_SHARE).T
        return cls(boxes, strays, mirrored, 1 - (1 - _LOWEST_TOP) * flaws[:, 2], rng)

    def apply(self, points: NDArray) -> NDArray:
        """Remove some of an agent's points [P, 4], and move some others."""
        inside, box, place = places_in_boxes(points, self.boxes)
        points, luck = points.copy(), self.rng.random(len(inside))
        strays = inside[luck < self.stray_share[box]]
        points[strays, :3] += self.rng.normal(0, _STRAY_M, (len(strays), 3))
        mirrored = 1 - luck < self.mirrored_share[box]
        road_m = (self.boxes[:, 2] - self.boxes[:, 5] / 2)[box[mirrored]]
        points[inside[mirrored], 2] = 2 * road_m - points[inside[mirrored], 2]
        return np.delete(points, inside[place[:, 2] > self.top[box]], axis=0)
