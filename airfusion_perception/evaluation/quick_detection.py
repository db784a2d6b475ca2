"""Fast, approximate detection in one agent's own voxels, for the query and the corrections."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter1d

from airfusion_perception.evaluation.sensing import detect_alone
from airfusion_perception.fusion.agents import Agents
from airfusion_perception.geometry.detections import Detections
from airfusion_perception.model.detector import Detector

_LIKELY = 0.8  # the score from which a voxel is a reason to look
_MARGIN_M = 3.0


def detect_quickly(model: Detector, agents: Agents, k: int) -> Detections:
    """Nearly what agent `k` detects alone, for a fraction of the work.

    The rows and columns of the map that are far from any likely vehicle are cut out, and the rest
    is pushed together. That takes voxels with scores and a network that is blind to absolute
    position. Any other model looks at its whole map, and so does a sparse one, which is as quick.
    """
    config, grid = model.config, model.config.grid
    if (
        config.sparse
        or config.anchors
        or config.fuse_at != "pillars"
        or agents.voxels.score is None
    ):
        assert agents.views is not None
        return agents.views.boxes(k)
    own = agents.voxels.take(agents.voxels.agent == k)
    assert own.score is not None
    layer, row, column = grid.locate(own.cell)
    step, likely = config.coarsest_stride, own.score >= _LIKELY
    margin = int(np.ceil(_MARGIN_M / grid.voxel_m / step))
    rows = _lines_near(row[likely], grid.height, step, margin)
    columns = _lines_near(column[likely], grid.width, step, margin)
    if not len(rows):
        return Detections(np.empty((0, 7)), np.empty(0))
    kept = np.isin(row, rows) & np.isin(column, columns)
    cell = (layer * len(rows) + rows.searchsorted(row)) * len(columns) + columns.searchsorted(
        column
    )
    small = grid.part(0, 0, len(rows), len(columns))
    found = detect_alone(model, replace(own, cell=cell).take(kept), small)
    for axis, lines in enumerate((columns, rows)):
        line = ((found.boxes[:, axis] - grid.range_m[axis]) // grid.voxel_m).astype(int)
        line = line.clip(0, len(lines) - 1)
        found.boxes[:, axis] += (lines[line] - line) * grid.voxel_m
    return found


def _lines_near(likely: NDArray, lines: int, step: int, margin: int) -> NDArray:
    """Which of a map's rows or columns lie within `margin` steps of a likely one, ascending.

    Lines go in whole steps of the network's coarsest stride, so that it sees a car as before.
    """
    marked = np.bincount(likely // step, minlength=-(-lines // step)) > 0
    return np.flatnonzero(maximum_filter1d(marked, 2 * margin + 1).repeat(step)[:lines])
