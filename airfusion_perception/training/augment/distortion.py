"""Distorts training clouds, so that a network cannot rely on the simulator's clean shapes.

The ranges of values are guesses at what real surfaces and LiDARs do. None is fitted to data.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.training.augment.base import Augmentation, Scene

_BENDING_WAVES = 6  # two further waves select the patches that lose their points
_FLAW_CHANCE = 0.6  # the probability of each kind of distortion, in a distorted sample
_STRAY_M = 0.3


@dataclass(frozen=True)
class Distortion(Augmentation):
    """One sample's distortions. All agents see the same bent surfaces and lose the same patches."""

    waves: NDArray  # [3, 8], wave vectors in radians per metre
    phases: NDArray  # [8]
    bends_m: NDArray  # [6, 3], how far each bending wave moves a point
    patch_level: float  # points are lost where the last two waves' product is above it
    lost_share: float  # of the other points
    stray_share: float  # points that land beside their surface, as echoes from an edge do
    rng: np.random.Generator

    @classmethod
    def draw(cls, scene: Scene, rng: np.random.Generator) -> Self:
        bend, patches, lost, strays = rng.random(4) * (rng.random(4) < _FLAW_CHANCE)
        directions = rng.standard_normal((3, _BENDING_WAVES + 2))
        lengths_m = rng.uniform(1.5, 6, _BENDING_WAVES + 2)
        waves = 2 * np.pi / lengths_m * directions / np.linalg.norm(directions, axis=0)
        phases = rng.uniform(0, 2 * np.pi, _BENDING_WAVES + 2)
        bends_m = rng.normal(0, 0.04 * bend, (_BENDING_WAVES, 3))
        field = waves.astype(np.float32), phases.astype(np.float32), bends_m.astype(np.float32)
        return cls(*field, 1 - 0.9 * patches, 0.7 * lost, 0.02 * strays, rng)

    def apply(self, points: NDArray) -> NDArray:
        """Remove some of an agent's points [P, 4], in the sample's frame, and move the others."""
        points = points[self.rng.random(len(points)) >= self.lost_share]
        field = np.sin(points[:, :3] @ self.waves + self.phases)
        points[:, :3] += field[:, :_BENDING_WAVES] @ self.bends_m
        strays = np.flatnonzero(self.rng.random(len(points)) < self.stray_share)
        points[strays, :2] += self.rng.normal(0, _STRAY_M, (len(strays), 2))
        return points[field[:, -2] * field[:, -1] <= self.patch_level]
