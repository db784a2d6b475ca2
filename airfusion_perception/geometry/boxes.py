"""Upright boxes [N, 7]: x, y, z, length, width, height, yaw. Metres, radians, z at the centre."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

_CORNER_SIGNS = np.array([[1, 1], [-1, 1], [-1, -1], [1, -1]]) / 2


def upright_boxes(poses: NDArray, sizes: NDArray) -> NDArray:
    """Boxes from poses [N, 4, 4] and full sizes [N, 3].

    A tilted box is stood upright as OPV2V's ground truth is: each edge keeps its projection.
    """
    forward, side = poses[:, :2, 0], poses[:, :2, 1]
    kept = np.column_stack([np.hypot(*forward.T), np.hypot(*side.T), np.abs(poses[:, 2, 2])])
    yaw = np.arctan2(forward[:, 1], forward[:, 0])
    return np.column_stack([poses[:, :3, 3], sizes * kept, yaw])


def footprints(boxes: NDArray) -> NDArray:
    """The corners seen from above, [N, 4, 2]."""
    along, across = np.moveaxis(_CORNER_SIGNS * boxes[:, None, 3:5], -1, 0)
    cos, sin = np.cos(boxes[:, 6:7]), np.sin(boxes[:, 6:7])
    turned = np.stack([along * cos - across * sin, along * sin + across * cos], axis=-1)
    return turned + boxes[:, None, :2]


def corners(boxes: NDArray) -> NDArray:
    """All corners, [N, 8, 3]: the lower four, then the upper four."""
    heights = boxes[:, 2:3] + boxes[:, 5:6] * np.repeat([-0.5, 0.5], 4)
    return np.dstack([np.tile(footprints(boxes), (1, 2, 1)), heights])


def within(boxes: NDArray, limits: Sequence[float]) -> NDArray:
    """Which boxes have all corners in (x_min, y_min, z_min, x_max, y_max, z_max)."""
    points = corners(boxes)
    return np.all((points >= limits[:3]) & (points <= limits[3:]), axis=(1, 2))


def box_coordinates(points: NDArray, boxes: NDArray) -> tuple[NDArray, NDArray]:
    """Where points [P, >= 2] lie along and across each box, from its centre: two [P, N]."""
    dx, dy = points[:, :1] - boxes[:, 0], points[:, 1:2] - boxes[:, 1]
    cos, sin = np.cos(boxes[:, 6]), np.sin(boxes[:, 6])
    return dx * cos + dy * sin, dy * cos - dx * sin
