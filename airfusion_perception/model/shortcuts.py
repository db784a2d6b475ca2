"""Ways to run a dense convolutional network on less than the whole map."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter1d

from airfusion_perception.features.voxels import Voxels
from airfusion_perception.geometry.detections import Detections
from airfusion_perception.geometry.grid import Grid
from airfusion_perception.model.backbones.base import Backbone
from airfusion_perception.model.heads.base import Head
from airfusion_perception.model.maps import Maps

_LIKELY = 0.8  # the score from which a voxel probably lies on a vehicle
_MARGIN_M = 3.0


def without_empty_ends(maps: Maps, backbone: Backbone, head: Head) -> Maps:
    """Cut off the empty columns at both ends of the maps, if that changes no box.

    The margin keeps the new border away from every output that a voxel affects.
    """
    if backbone.receptive_radius is None or not head.shift_equivariant or not len(maps.values):
        return maps
    assert maps.cell is not None
    frame, cell = np.divmod(maps.cell, maps.grid.cells)
    grid, cell = maps.grid.around(cell, 2 * backbone.receptive_radius, 8 * backbone.coarsest_stride)
    return replace(maps, grid=grid, cell=frame * grid.cells + cell)


def detect_near_vehicles(
    own: Voxels,
    grid: Grid,
    backbone: Backbone,
    head: Head,
    detect: Callable[[Voxels, Grid], Detections],
) -> Detections | None:
    """Approximately the boxes in one agent's voxels, for a fraction of the work.

    The rows and columns of the map that are far from any likely vehicle are removed, and the rest
    are pushed together. Returns None unless the voxels have scores and the network is a dense one
    that ignores absolute positions.
    """
    if backbone.receptive_radius is None or not head.shift_equivariant or own.score is None:
        return None
    layer, row, column = grid.locate(own.cell)
    step, likely = backbone.coarsest_stride, own.score >= _LIKELY
    margin = int(np.ceil(_MARGIN_M / grid.voxel_m / step))
    rows = _lines_near(row[likely], grid.height, step, margin)
    columns = _lines_near(column[likely], grid.width, step, margin)
    if not len(rows):
        return Detections(np.empty((0, 7)), np.empty(0))
    kept = np.isin(row, rows) & np.isin(column, columns)
    new_row = layer * len(rows) + rows.searchsorted(row)
    cell = new_row * len(columns) + columns.searchsorted(column)
    found = detect(replace(own, cell=cell).take(kept), grid.part(0, 0, len(rows), len(columns)))
    for axis, lines in enumerate((columns, rows)):
        line = ((found.boxes[:, axis] - grid.range_m[axis]) // grid.voxel_m).astype(int)
        line = line.clip(0, len(lines) - 1)
        found.boxes[:, axis] += (lines[line] - line) * grid.voxel_m
    return found


def _lines_near(likely: NDArray, lines: int, step: int, margin: int) -> NDArray:
    """Which of a map's rows or columns lie within `margin` steps of a likely one, ascending.

    Lines are kept in whole steps of the network's coarsest stride, so that a car keeps its
    position relative to the strides.
    """
    marked = np.bincount(likely // step, minlength=-(-lines // step)) > 0
    return np.flatnonzero(maximum_filter1d(marked, 2 * margin + 1).repeat(step)[:lines])
