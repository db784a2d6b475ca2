"""Rigid transforms in CARLA's left-handed world, as 4 x 4 matrices."""

import numpy as np
from numpy.typing import ArrayLike, NDArray


def pose_matrix(pose: ArrayLike) -> NDArray:
    """[..., 6] as (x, y, z, roll, yaw, pitch), in metres and degrees -> [..., 4, 4]."""
    values = np.asarray(pose, dtype=np.float64)
    angles = np.radians(values.T[3:])
    (cr, cy, cp), (sr, sy, sp), (x, y, z) = np.cos(angles), np.sin(angles), values.T[:3]
    matrix = np.zeros((*values.shape[:-1], 4, 4))
    matrix.T.swapaxes(0, 1)[:3] = [  # with the poses' axes last and reversed, as in `values.T`
        [cp * cy, cy * sp * sr - sy * cr, -cy * sp * cr - sy * sr, x],
        [sy * cp, sy * sp * sr + cy * cr, -sy * sp * cr + cy * sr, y],
        [sp, -cp * sr, cp * cr, z],
    ]
    matrix[..., 3, 3] = 1
    return matrix


def transform_points(matrix: NDArray, points: NDArray) -> NDArray:
    """Apply a [4, 4] transform to points [..., 3]."""
    return points @ matrix[:3, :3].T + matrix[:3, 3]
