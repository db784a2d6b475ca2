"""Where the road is in a cloud."""

import numpy as np
from numpy.typing import NDArray

_RADIUS_M, _CELL_M = 20.0, 2.0
_FEWEST_CELLS = 20


def ground_z_m(cloud: NDArray) -> float | None:
    """The height of the road under the sensor, in the cloud's frame. None if too little is seen.

    A plane is fitted to the lowest point of each cell nearby, with less and less room for cells
    that hold only a car, a wall or a bank.
    """
    near = cloud[np.hypot(cloud[:, 0], cloud[:, 1]) < _RADIUS_M, :3].astype(float)
    near = near[np.argsort(near[:, 2])]
    _, lowest = np.unique(np.floor(near[:, :2] / _CELL_M) @ [1, 1000], return_index=True)
    if len(lowest) < _FEWEST_CELLS:
        return None
    x, y, z = near[lowest].T
    basis, plane = np.column_stack([np.ones_like(x), x, y]), np.array([np.median(z), 0, 0])
    closeness = 1 / (4 + np.hypot(x, y))  # the road is what the vehicle stands on
    for room_m in (1.0, 0.5, 0.25, 0.12, 0.06, 0.06):
        weight = closeness / (1 + ((z - basis @ plane) / room_m) ** 2)
        plane = np.linalg.lstsq(basis * weight[:, None], z * weight)[0]
    return float(plane[0])
