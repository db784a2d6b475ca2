"""Pastes vehicles and clutter into training clouds, where the street would not have put them.

In the simulator, vehicles stand on a clear road and other objects beside it. A network learns to
rely on that context, and then misses the cars that are parked among trees. Pasting vehicles is
from SECOND (Yan, Mao and Li, 2018). The ranges of values are guesses. None is fitted to data.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from airfusion_perception.data.settings import SENSOR_HEIGHT_M
from airfusion_perception.geometry.grid import Grid
from airfusion_perception.geometry.overlap import iou_matrix
from airfusion_perception.training.augment.base import Augmentation, Scene
from airfusion_perception.training.augment.box_points import places_in_boxes

_COPIED_CHANCE = 0.7  # the probability that a vehicle is copied
_LEAST_POINTS = 4  # that a vehicle needs in order to be copied, from all agents together
_SHIFT_M = (4, 22)  # the range of shifts. Farther off, the sensors would see other sides
_GROUND_M = 3  # a copy is placed on the lowest point within this distance
_MOST_STEP_M = 1.2  # a larger change of height means that the copy is on a hill or a roof
_MOST_CLUMPS = 12
_CLUMP_M = ([1.5, 0.3, 0.2], [30, 5, 4])  # the least and the most length, width and height
_RETURNS_PER_M2 = (0.3, 12)  # of a clump's side
_MOST_RETURNS = 400
_BESIDE_M = 4


@dataclass(frozen=True)
class Pasting(Augmentation):
    """The copied vehicles and the clutter of one sample, which all its agents see."""

    originals: NDArray  # [C, 7]
    copies: NDArray  # [C, 7], the same boxes elsewhere
    clumps: NDArray  # [K, 7], boxes that are filled with scattered points
    vehicles: NDArray  # [B + C, 7], all that the sample then has
    rng: np.random.Generator

    @classmethod
    def draw(cls, scene: Scene, rng: np.random.Generator) -> Self:
        boxes, points, grid = scene.boxes, scene.points(), scene.grid
        returns = np.bincount(places_in_boxes(points, boxes)[1], minlength=len(boxes))
        low, high = np.array(grid.range_m[:2]), np.array(grid.range_m[3:5])
        reach_m = boxes[:, 3:4] / 2
        whole = ((boxes[:, :2] - reach_m > low) & (boxes[:, :2] + reach_m < high)).all(axis=1)
        originals = boxes[whole & (returns >= _LEAST_POINTS)]
        originals = originals[rng.random(len(originals)) < _COPIED_CHANCE]

        # All copies move by the same offset, so that they cannot overlap each other.
        copies, turn = originals.copy(), rng.uniform(0, 2 * np.pi)
        copies[:, :2] += rng.uniform(*_SHIFT_M) * np.array([np.cos(turn), np.sin(turn)])
        step_m = _stand(copies, points)
        free = (np.abs(step_m) < _MOST_STEP_M) & ~iou_matrix(copies, boxes).any(axis=1)
        vehicles = np.r_[boxes, copies[free]]
        clumps = _draw_clumps(np.r_[originals, copies[free]], grid, rng)
        _stand(clumps, points)
        return cls(originals[free], copies[free], clumps, vehicles, rng)

    def apply(self, points: NDArray) -> NDArray:
        """Add the copies and the clumps to an agent's points [P, 4]."""
        source, box, _ = places_in_boxes(points, self.originals)
        copied = points[source]
        copied[:, :3] += (self.copies - self.originals)[box, :3]
        clutter = self._clutter().astype(points.dtype)
        return np.r_[copied, _outside(points, self.copies), _outside(clutter, self.vehicles)]

    def boxes_after(self, boxes: NDArray) -> NDArray:
        return self.vehicles

    def _clutter(self) -> NDArray:
        """Points [M, 4] in the clumps. Each agent sees each of them with a density of its own."""
        density = _log_uniform(self.rng, _RETURNS_PER_M2, len(self.clumps))
        returns = self.rng.poisson(density * self.clumps[:, 3] * (self.clumps[:, 5] + 0.5))
        clump = self.clumps.repeat(returns.clip(max=_MOST_RETURNS), axis=0)
        along, across, up = (self.rng.uniform(-0.5, 0.5, (len(clump), 3)) * clump[:, 3:6]).T
        cos, sin = np.cos(clump[:, 6]), np.sin(clump[:, 6])
        offsets = np.column_stack([along * cos - across * sin, along * sin + across * cos, up])
        return np.column_stack([clump[:, :3] + offsets, self.rng.random(len(clump))])


def _draw_clumps(vehicles: NDArray, grid: Grid, rng: np.random.Generator) -> NDArray:
    """Boxes [K, 7] anywhere in the grid. Up to half are beside one of the `vehicles`."""
    count = int(rng.integers(_MOST_CLUMPS + 1))
    size = _log_uniform(rng, _CLUMP_M, (count, 3))
    centre = rng.uniform(grid.range_m[:2], grid.range_m[3:5], (count, 2))
    clumps = np.column_stack(
        [centre, size[:, 2] / 2 - SENSOR_HEIGHT_M, size, rng.uniform(0, np.pi, count)]
    )
    beside = rng.permutation(vehicles)[: count // 2]
    clumps[: len(beside), :2] = rng.normal(beside[:, :2], _BESIDE_M)
    return clumps


def _log_uniform(
    rng: np.random.Generator, ends: ArrayLike, shape: int | tuple[int, int]
) -> NDArray:
    low, high = np.log(ends)
    return np.exp(rng.uniform(low, high, shape))


def _stand(boxes: NDArray, points: NDArray) -> NDArray:
    """Put each box on the lowest point near it, if there is one. Returns how far each rose [B]."""
    x, y, z = np.ascontiguousarray(points[:, :3].T)
    step_m = np.zeros(len(boxes))
    for i, box in enumerate(boxes.astype(points.dtype)):
        near = z[(np.abs(x - box[0]) < _GROUND_M) & (np.abs(y - box[1]) < _GROUND_M)]
        step_m[i] = near.min() - (box[2] - box[5] / 2) if len(near) else 0
    boxes[:, 2] += step_m
    return step_m


def _outside(points: NDArray, boxes: NDArray) -> NDArray:
    return np.delete(points, places_in_boxes(points, boxes)[0], axis=0)
