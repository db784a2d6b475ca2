"""The interface of the augmentations that change a sample's point clouds."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.geometry.grid import Grid


@dataclass(frozen=True)
class Scene:
    """What an augmentation may look at when it is drawn."""

    boxes: NDArray  # [B, 7], the vehicles
    grid: Grid
    points: Callable[[], NDArray]  # gives the points [P, 4] of all agents within the grid


class Augmentation(ABC):
    """A random change that is drawn once for a sample, and then applied to each agent's cloud.

    All agents therefore see the same changed world.
    """

    @classmethod
    @abstractmethod
    def draw(cls, scene: Scene, rng: np.random.Generator) -> Self:
        """Draw the change for one sample."""

    @abstractmethod
    def apply(self, points: NDArray) -> NDArray:
        """Change one agent's points [P, 4], which are in the frame of the scene's boxes."""

    def boxes_after(self, boxes: NDArray) -> NDArray:
        """The vehicles [B, 7] in the changed scene."""
        return boxes
