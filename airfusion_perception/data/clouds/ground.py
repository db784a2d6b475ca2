"""The height and the tilt of the road in a cloud."""

import numpy as np
from numpy.typing import NDArray

_NEAREST_M, _FARTHEST_M = 1.0, 30.0  # some LiDARs write a ray with no return as (0, 0, 0)
_CELL_M = 2.0
_MIN_CELLS, _MAX_CELLS = 20, 200
_TOLERANCES_M = (1.0, 0.5, 0.25, 0.12, 0.06, 0.06)
_TILT_RANGE_M = 50.0
_TILT_POINTS = 8000
_MAX_TILT_DEG = 40.0


def ground_z_m(cloud: NDArray) -> float | None:
    """The height of the road next to the sensor, in the cloud's frame.

    Returns None if too little of the road is visible.
    """
    lowest = _lowest_points(cloud, _FARTHEST_M)
    if len(lowest) < _MIN_CELLS:
        return None
    lowest = lowest[np.argsort(np.hypot(*lowest[:, :2].T))[:_MAX_CELLS]]
    closeness = 1 / (4 + np.hypot(*lowest[:, :2].T))
    # A LiDAR on a mast may face one way only, so the height is taken in the middle of its view.
    lowest[:, :2] -= np.average(lowest[:, :2], 0, closeness**2)
    return float(_fit_plane(lowest, closeness, _TOLERANCES_M)[0][0])


def ground_normal(cloud: NDArray) -> NDArray | None:
    """The unit vector that points up from the road, in the cloud's frame.

    Returns None if no plane fits a good part of the lowest points around the sensor.
    """
    points, rotation = cloud[:: len(cloud) // _TILT_POINTS | 1, :3], np.eye(3)
    # The lowest point of a cell is on the road only once the cloud is roughly level.
    for tolerances_m in ((8.0, 4.0, 2.0, *_TOLERANCES_M[:3]), _TOLERANCES_M[:4]):
        lowest = _lowest_points(points @ rotation.T, _TILT_RANGE_M)
        if len(lowest) < _MIN_CELLS:
            return None
        closeness = 1 / np.sqrt(4 + np.hypot(*lowest[:, :2].T))
        (_, along_x, along_y), residuals = _fit_plane(lowest, closeness, tolerances_m)
        rotation = levelling_rotation(np.array([-along_x, -along_y, 1])) @ rotation
    on_plane = lowest[np.abs(residuals) < 0.3, :2]
    if len(on_plane) < max(_MIN_CELLS, len(lowest) / 3):
        return None
    is_strip = np.linalg.eigvalsh(np.cov(on_plane.T))[0] < _CELL_M**2  # its roll is unknown
    return None if is_strip or rotation[2, 2] < np.cos(np.radians(_MAX_TILT_DEG)) else rotation[2]


def levelling_rotation(up: NDArray) -> NDArray:
    """The rotation [3, 3] that turns the direction `up` to z and keeps the heading of x."""
    up = up / np.linalg.norm(up)
    left = np.cross(up, [1, 0, 0] if abs(up[0]) < 0.999 else [0, 0, -up[0]])
    left /= np.linalg.norm(left)
    return np.array([np.cross(left, up), left, up])


def _lowest_points(cloud: NDArray, range_m: float) -> NDArray:
    """The lowest point of each occupied cell of a coarse grid around the sensor, [N, 3]."""
    distance = np.hypot(cloud[:, 0], cloud[:, 1])
    near = np.flatnonzero((distance > _NEAREST_M) & (distance < range_m))
    x, y, z = (cloud[:, axis][near] for axis in range(3))
    half = int(range_m / _CELL_M) + 1  # cells on each side of the sensor
    column, row = (np.floor(values / _CELL_M).astype(int) + half for values in (x, y))
    cell, lowest_z = row * 2 * half + column, np.full(4 * half**2, np.inf, z.dtype)
    np.minimum.at(lowest_z, cell, z)
    lowest = np.flatnonzero(z == lowest_z[cell])
    return cloud[near[lowest[np.unique(cell[lowest], return_index=True)[1]]], :3].astype(float)


def _fit_plane(
    points: NDArray, weights: NDArray, tolerances_m: tuple[float, ...]
) -> tuple[NDArray, NDArray]:
    """The coefficients of z = a + b x + c y, and the residuals, by reweighted least squares.

    The tolerance shrinks in each round, which removes cells that hold only a car, wall or bank.
    """
    basis, z = np.column_stack([np.ones(len(points)), points[:, :2]]), points[:, 2]
    plane = np.array([np.median(z), 0, 0])
    for tolerance_m in tolerances_m:
        weight = weights / (1 + ((z - basis @ plane) / tolerance_m) ** 2)
        plane = np.linalg.lstsq(basis * weight[:, None], z * weight)[0]
    return plane, z - basis @ plane
