"""The cars that one agent detects, and the uncertainty of their boxes."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

MAX_CARS = 63  # only an agent's highest-scoring cars are used
CAR_SIZE_M = (4.6, 2.0, 1.55)

# The standard deviations of a box along its length, across it and in yaw (m, m, radians) are the
# first row plus (1 - score) times the second. A car's far end is often hidden, hence the 1.0.
_BOX_ERROR = np.array([[0.06, 0.03, 0.008], [1.0, 0.3, 0.14]])


@dataclass(frozen=True)
class Cars:
    """Boxes [N, 7] in the ego's frame, with their scores [N]. A yaw may be off by 180 degrees."""

    boxes: NDArray
    scores: NDArray
    bodies: int = 0  # 1 if the first box is the agent's own car, which is known and not detected

    def __len__(self) -> int:
        return len(self.scores)

    def first(self, count: int) -> "Cars":
        return Cars(self.boxes[:count], self.scores[:count], min(self.bodies, count))

    @property
    def variances(self) -> NDArray:
        """The variances [N, 3] of each box along its length, across it and in yaw (m², rad²)."""
        return (_BOX_ERROR[0] + _BOX_ERROR[1] * (1 - self.scores[:, None])) ** 2


def headings(boxes: NDArray) -> NDArray:
    """The unit vector along each box, [..., 2]."""
    return np.stack([np.cos(boxes[..., 6]), np.sin(boxes[..., 6])], axis=-1)


def yaw_difference(first: NDArray, second: NDArray) -> NDArray:
    """`first - second` in radians, wrapped to ±pi/2, since a box's front and back look alike."""
    return (first - second + np.pi / 2) % np.pi - np.pi / 2
