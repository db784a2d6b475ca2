"""Where the road is in a cloud."""

import numpy as np
from numpy.typing import NDArray

_NEAREST_M, _FARTHEST_M = 1.0, 30.0  # some LiDARs write a ray with no return as (0, 0, 0)
_CELL_M = 2.0
_FEWEST_CELLS, _MOST_CELLS = 20, 200


def ground_z_m(cloud: NDArray) -> float | None:
    """The height of the road next to the sensor, in the cloud's frame. None if too little is seen.

    A plane is fitted to the lowest point of each of the nearest cells, with less and less room for
    cells that hold only a car, a wall or a bank.
    """
    distance = np.hypot(cloud[:, 0], cloud[:, 1])
    near = cloud[(distance > _NEAREST_M) & (distance < _FARTHEST_M), :3].astype(float)
    near = near[np.argsort(near[:, 2])]
    _, first = np.unique(np.floor(near[:, :2] / _CELL_M) @ [1, 1000], return_index=True)
    if len(first) < _FEWEST_CELLS:
        return None
    lowest = near[first[np.argsort(np.hypot(*near[first, :2].T))[:_MOST_CELLS]]]
    closeness = 1 / (4 + np.hypot(*lowest[:, :2].T))
    # A LiDAR on a mast may look one way only, so the height is taken amid what it sees.
    places, z = lowest[:, :2] - np.average(lowest[:, :2], 0, closeness**2), lowest[:, 2]
    basis, plane = np.column_stack([np.ones_like(z), places]), np.array([np.median(z), 0, 0])
    for room_m in (1.0, 0.5, 0.25, 0.12, 0.06, 0.06):
        weight = closeness / (1 + ((z - basis @ plane) / room_m) ** 2)
        plane = np.linalg.lstsq(basis * weight[:, None], z * weight)[0]
    return float(plane[0])
