"""Detected vehicles."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Detections:
    """Boxes with their scores."""

    boxes: NDArray  # [N, 7]: x, y, z, length, width, height in metres, and the yaw in radians
    scores: NDArray  # [N], from 0 to 1

    @classmethod
    def join(cls, parts: Sequence["Detections"]) -> "Detections":
        return cls(*map(np.concatenate, ([p.boxes for p in parts], [p.scores for p in parts])))

    def take(self, index: NDArray) -> "Detections":
        return Detections(self.boxes[index], self.scores[index])
