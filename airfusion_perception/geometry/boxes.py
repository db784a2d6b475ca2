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


def box_from_corners(points: NDArray) -> tuple[NDArray, NDArray]:
    """The pose [4, 4] and size [3] of a roughly upright box, from corners [8, 3] in any order.

    The longer side of its floor is its length, and its front is where the first corner is.
    """
    lower = np.sort(np.argsort(points[:, 2], kind="stable")[:4])
    floor, centre = points[lower], points.mean(axis=0)
    _, beside, behind, opposite = floor[np.argsort(np.linalg.norm(floor - floor[0], axis=1))]
    forward = (floor[0] - behind + beside - opposite) / 2
    side = (beside - floor[0] + opposite - behind) / 2
    edges = np.column_stack([forward, side, 2 * (centre - floor.mean(axis=0))])
    size = np.linalg.norm(edges, axis=0)
    pose = np.eye(4)
    pose[:3, :3], pose[:3, 3] = np.where(size > 0, edges / size.clip(1e-300), np.eye(3)), centre
    return pose, size


def corners_inside(boxes: NDArray, limits: Sequence[float]) -> NDArray:
    """By corner and axis, what is in (x_min, y_min, z_min, x_max, y_max, z_max): [N, 8, 3]."""
    points = corners(boxes)
    return (points >= limits[:3]) & (points <= limits[3:])


def within(boxes: NDArray, limits: Sequence[float], corners_in_height: int = 8) -> NDArray:
    """Which boxes have all corners in the limits in x and y, and that many of them in z."""
    inside = corners_inside(boxes, limits)
    return inside[..., :2].all(axis=(1, 2)) & (inside[..., 2].sum(axis=1) >= corners_in_height)


def box_coordinates(points: NDArray, boxes: NDArray) -> tuple[NDArray, NDArray]:
    """Where points [P, >= 2] lie along and across each box, from its centre: two [P, N]."""
    dx, dy = points[:, :1] - boxes[:, 0], points[:, 1:2] - boxes[:, 1]
    cos, sin = np.cos(boxes[:, 6]), np.sin(boxes[:, 6])
    return dx * cos + dy * sin, dy * cos - dx * sin
