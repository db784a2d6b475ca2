"""Adds tree crowns and undergrowth to training clouds.

The simulator keeps the air over its roads clear, and its ground smooth. The ranges of values are
guesses. None is fitted to data.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.training.augment.base import Augmentation, Scene
from airfusion_perception.training.augment.box_points import places_in_boxes

_MOST_CROWNS = 10
# The minima and maxima of a tree crown's radius, underside height and depth in metres, and of
# its number of returns per point beneath it
_CROWN = ([1.5, 1.8, 0.5, 0.05], [6, 3.2, 2.5, 1])
_BUSH_CHANCE = 0.25  # the probability that a crown stands on the ground, at half its width
_LEAF_SPREAD_M = 0.7
_MOST_UNDERGROWTH_M = 0.15  # the limit on the mean height of the undergrowth's returns
_MOST_JITTER_M = 0.05
_FLAW_CHANCE = 0.5  # the probability of undergrowth, and that of jitter


@dataclass(frozen=True)
class Overgrowth(Augmentation):
    """One sample's vegetation. Crowns also hang where no vehicle is, so they are no clue to one."""

    crowns: NDArray  # [K, 6], x and y, and then the values of `_CROWN`
    undergrowth_m: float
    jitter_m: float  # the standard deviation of an error in every point
    vehicles: NDArray  # [B, 7], in which nothing grows
    top_m: float  # of the grid
    rng: np.random.Generator

    @classmethod
    def draw(cls, scene: Scene, rng: np.random.Generator) -> Self:
        vehicles, grid = scene.boxes, scene.grid
        count = int(rng.integers(_MOST_CROWNS + 1))
        low, high = np.array(grid.range_m[:2]), np.array(grid.range_m[3:5])
        centre = rng.uniform(low, high, (count, 2))
        inside = vehicles[((vehicles[:, :2] > low) & (vehicles[:, :2] < high)).all(axis=1)]
        shaded = rng.permutation(inside)[: count // 2]
        centre[: len(shaded)] = rng.normal(shaded[:, :2], 1.5)
        crowns = np.column_stack([centre, rng.uniform(*_CROWN, (count, 4))])
        crowns[rng.random(count) < _BUSH_CHANCE, 2:4] *= [0.5, 0]
        undergrowth, jitter = rng.random(2) * (rng.random(2) < _FLAW_CHANCE)
        flaws_m = undergrowth * _MOST_UNDERGROWTH_M, jitter * _MOST_JITTER_M
        return cls(crowns, *flaws_m, vehicles, grid.range_m[5], rng)

    def apply(self, points: NDArray) -> NDArray:
        """Add undergrowth, jitter and leaves to an agent's points [P, 4]."""
        source, leaves = self._leaves(points)
        points = points.copy()
        if self.undergrowth_m:
            rise_m = self.rng.exponential(self.undergrowth_m, len(points))
            rise_m[places_in_boxes(points, self.vehicles)[0]] = 0
            points[:, 2] += rise_m
        if self.jitter_m:
            points[:, :3] += self.jitter_m * self.rng.standard_normal((len(points), 3), np.float32)
        # A full pillar keeps the points that come first, so the leaves must not all come last.
        return np.insert(points, source, leaves, axis=0)

    def _leaves(self, points: NDArray) -> tuple[NDArray, NDArray]:
        """The indices [M] of points under a crown, and a return [M, 4] above each of them.

        So a crown is as dense as this agent's cloud is in that place.
        """
        x, y = np.ascontiguousarray(points[:, :2].T)
        sources, heights = [np.empty(0, int)], [np.empty(0)]
        for centre_x, centre_y, radius_m, underside_m, depth_m, share in self.crowns.tolist():
            under = np.flatnonzero((x - centre_x) ** 2 + (y - centre_y) ** 2 < radius_m**2)
            if len(under):
                sources.append(under[self.rng.random(len(under)) < share])
                bottom_m = points[under, 2].min() + underside_m
                heights.append(bottom_m + depth_m * self.rng.random(len(sources[-1])))
        source = np.concatenate(sources)
        leaves = points[source]
        leaves[:, :2] += self.rng.normal(0, _LEAF_SPREAD_M, (len(source), 2))
        leaves[:, 2] = np.concatenate(heights)
        free = leaves[:, 2] < self.top_m
        free[places_in_boxes(leaves, self.vehicles)[0]] = False
        return source[free], leaves[free]
