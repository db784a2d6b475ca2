"""spconv's voxeliser as a back end. It gives the same voxels as the built-in one."""

import threading
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.common.errors import InputError, import_extra
from airfusion_perception.geometry.grid import Grid

_MAX_POINTS = 256


class SpconvVoxeliser:
    def __init__(self) -> None:
        self._generator_class = import_extra("spconv.utils", "spconv").Point2VoxelCPU3d
        self._tensorview = import_extra("cumm.tensorview", "spconv")
        self._generators: dict[tuple[Grid, int], Any] = {}
        self._lock = threading.Lock()  # a generator reuses its buffers

    def __call__(
        self, points: NDArray, grid: Grid, max_points: int
    ) -> tuple[NDArray, NDArray, NDArray]:
        if max_points > _MAX_POINTS:
            raise InputError(
                "voxeliser=spconv reserves room for a fixed number of points in every voxel, but "
                "this network takes all points. Use voxeliser=builtin."
            )
        if len(points) == 0:
            return np.empty(0, int), np.empty(0, int), points
        with self._lock:
            if (grid, max_points) not in self._generators:
                self._generators[grid, max_points] = self._generator_class(
                    vsize_xyz=[grid.voxel_m, grid.voxel_m, grid.slice_m],
                    coors_range_xyz=list(grid.range_m),
                    num_point_features=4,
                    max_num_voxels=grid.cells,
                    max_num_points_per_voxel=max_points,
                )
            found = self._generators[grid, max_points].point_to_voxel(
                self._tensorview.from_numpy(points)
            )
            padded, zyx, counts = (tensor.numpy() for tensor in found)
        cells = np.ravel_multi_index(tuple(zyx.T), (grid.slices, grid.height, grid.width))
        order = np.argsort(cells)
        filled = np.arange(max_points) < counts[order, None]
        return cells[order], counts[order].astype(int), padded[order][filled]
