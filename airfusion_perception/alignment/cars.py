"""The cars that one agent sees, and how far each box may be from the truth."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

MAX_CARS = 63  # the best cars of an agent that take part
CAR_SIZE_M = (4.6, 2.0, 1.55)

# A box's error along its length, across it and in yaw (m, m, radians) is the first row, and the
# second for each unit of score below 1. A car's far end is often hidden, so its length is a guess.
_BOX_ERROR = np.array([[0.06, 0.03, 0.008], [1.0, 0.3, 0.14]])


@dataclass(frozen=True)
class Cars:
    """Boxes [N, 7] in the ego's frame, with their scores [N]. A yaw may be off by half a turn."""

    boxes: NDArray
    scores: NDArray
    bodies: int = 0  # 1 if the first box is the agent's own car, which is no detection

    def __len__(self) -> int:
        return len(self.scores)

    def first(self, count: int) -> "Cars":
        return Cars(self.boxes[:count], self.scores[:count], min(self.bodies, count))

    @property
    def variances(self) -> NDArray:
        """Of each box's error along, across and in yaw, [N, 3], in m² and square radians."""
        return (_BOX_ERROR[0] + _BOX_ERROR[1] * (1 - self.scores[:, None])) ** 2


def headings(boxes: NDArray) -> NDArray:
    """The unit vector along each box, [..., 2]."""
    return np.stack([np.cos(boxes[..., 6]), np.sin(boxes[..., 6])], axis=-1)


def yaw_difference(first: NDArray, second: NDArray) -> NDArray:
    """`first - second` between -90 and 90 degrees, in radians: a box looks alike from both ends."""
    return (first - second + np.pi / 2) % np.pi - np.pi / 2
