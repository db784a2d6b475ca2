"""Takes parts of the vehicles out of training clouds, so that a network learns partial views.

The ranges of values are guesses. None is fitted to data.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.training.augment.base import Augmentation, Scene
from airfusion_perception.training.augment.box_points import places_in_boxes

_PARTS = (4, 2, 3)  # of a box: along, across and upwards
_MASKED_CHANCE = 0.7  # the probability that a vehicle is masked
_LEAST_KEPT = 0.1
_MOST_DARK = 0.7  # the largest share of a vehicle's parts that return nothing


@dataclass(frozen=True)
class Masking(Augmentation):
    """How many of its returns each part of each vehicle keeps. That is the same for all agents."""

    boxes: NDArray  # [B, 7]
    kept_share: NDArray  # [B, along, across, upwards]
    rng: np.random.Generator

    @classmethod
    def draw(cls, scene: Scene, rng: np.random.Generator) -> Self:
        boxes = scene.boxes[rng.random(len(scene.boxes)) < _MASKED_CHANCE]
        dimmed, dark = rng.random((2, len(boxes), 1, 1, 1))
        shown = rng.random((len(boxes), *_PARTS)) > _MOST_DARK * dark
        return cls(boxes, shown * _LEAST_KEPT**dimmed, rng)

    def apply(self, points: NDArray) -> NDArray:
        """Remove the masked ones of an agent's points [P, 4], which are in the boxes' frame."""
        inside, box, place = places_in_boxes(points, self.boxes)
        share = np.ones(len(points))
        share[inside] = self.kept_share[(box, *(place * _PARTS).astype(int).T)]
        return points[self.rng.random(len(points)) < share]
