"""The order in which a helper sends its voxels."""

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.common.jit import compiled
from airfusion_perception.data.pillars import Pillars
from airfusion_perception.model.maps import map_shape

PATCH = 4  # the side of a patch, in pillars


def priorities(pillars: Pillars, score: NDArray, crowding: float) -> NDArray:
    """Each `score` [N], times `crowding` for every better voxel of its agent in the same patch.

    The first voxels of a far car are therefore sent before the last voxels of a near one.
    """
    height, width = map_shape(pillars.grid, PATCH)
    row, column = np.divmod(pillars.cell, pillars.grid.width)
    patch = (pillars.agent * height + row // PATCH) * width + column // PATCH
    return score * (crowding ** np.arange(PATCH**2))[_ranks(patch, score)]


@compiled()
def _ranks(patch: NDArray, score: NDArray) -> NDArray:
    """Each voxel's rank in its patch, from 0 for the best. Patches are small, so none is sorted."""
    latest = np.full(patch.max() + 1 if len(patch) else 0, -1, np.int32)
    earlier, rank = np.empty(len(patch), np.int32), np.zeros(len(patch), np.int32)
    for i in range(len(patch)):
        other = earlier[i] = latest[patch[i]]
        latest[patch[i]] = i
        while other >= 0:
            rank[i if score[other] >= score[i] else other] += 1
            other = earlier[other]
    return rank
