"""Compiled loops that extract a car's points and score them against an earlier cloud."""

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.common.jit import compiled

STRAY = 0.08  # the likelihood of a point with no earlier point nearby, relative to a match
CELL_M = 0.1
_LAYER_M, _LAYERS = 0.35, 12
_BLUR_M = 0.12
_CLEARANCE_M = 0.25  # points this near a box's floor may be the road


def as_columns(points: NDArray) -> NDArray:
    """Convert points [P, 3] to the contiguous float32 [3, P] that `points_near` takes."""
    return np.ascontiguousarray(points.T, np.float32)


@compiled()
def points_near(
    columns: NDArray, box: NDArray, along_m: float, across_m: float
) -> tuple[NDArray, NDArray]:
    """Select the points [3, P] above the road that are within these margins of a box [7].

    Returns their indices [n], and their coordinates [n, 3] along, across and up in the box.
    """
    x, y, z = columns[0], columns[1], columns[2]
    x0, y0 = np.float32(box[0]), np.float32(box[1])
    z0, height = np.float32(box[2] - box[5] / 2 + _CLEARANCE_M), np.float32(box[5] + 0.2)
    cos, sin = np.float32(np.cos(box[6])), np.float32(np.sin(box[6]))
    length, width = np.float32(box[3] / 2 + along_m), np.float32(box[4] / 2 + across_m)
    inside = np.empty(len(x), np.bool_)
    for i in range(len(x)):
        dx, dy, dz = x[i] - x0, y[i] - y0, z[i] - z0
        above = (dz > 0) & (dz < height)
        inside[i] = (abs(dx * cos + dy * sin) < length) & (abs(dy * cos - dx * sin) < width) & above
    index = np.flatnonzero(inside)
    xs, ys = x[index] - x0, y[index] - y0
    return index, np.column_stack((xs * cos + ys * sin, ys * cos - xs * sin, z[index] - z0))


@compiled()
def likelihood_map(points: NDArray, half_length_m: float, half_width_m: float) -> NDArray:
    """For each cell around a box, the log-odds that a point there matches one of `points`.

    `points` [n, 3] are in the box's frame. The result is [layers, along, across], centred on the
    box.
    """
    rows, columns = 2 * int(half_length_m / CELL_M) + 2, 2 * int(half_width_m / CELL_M) + 2
    radius = round(2.5 * _BLUR_M / CELL_M)
    steps = np.arange(-radius, radius + 1) * CELL_M / _BLUR_M
    spot = np.log1p(np.exp(-(steps[:, None] ** 2 + steps**2) / 2) / STRAY).astype(np.float32)
    odds = np.zeros((_LAYERS, rows, columns), np.float32)
    for n in range(len(points)):
        row = int(np.floor(points[n, 0] / CELL_M)) + rows // 2
        column = int(np.floor(points[n, 1] / CELL_M)) + columns // 2
        if not (0 <= row < rows and 0 <= column < columns):
            continue
        # Mark the two nearest layers, since the rings hit a moving car at changing heights.
        below = int(points[n, 2] / _LAYER_M)
        for layer in range(below, min(below + 2, _LAYERS)):
            if odds[layer, row, column] < spot[radius, radius]:
                for i in range(max(row - radius, 0), min(row + radius + 1, rows)):
                    for j in range(max(column - radius, 0), min(column + radius + 1, columns)):
                        value = spot[i - row + radius, j - column + radius]
                        odds[layer, i, j] = max(odds[layer, i, j], value)
    return odds


@compiled()
def overlay(car: NDArray, odds: NDArray, places: NDArray) -> NDArray:
    """The mean log-odds of a car's points [n, 3] at each of `places` [H, (along, across, turn)]."""
    layers, rows, columns = odds.shape
    fit = np.zeros(len(places))
    for h in range(len(places)):
        cos, sin = np.cos(places[h, 2]) / CELL_M, np.sin(places[h, 2]) / CELL_M
        row, column = places[h, 0] / CELL_M + rows // 2, places[h, 1] / CELL_M + columns // 2
        for n in range(len(car)):
            i = car[n, 0] * cos - car[n, 1] * sin + row
            j = car[n, 0] * sin + car[n, 1] * cos + column
            layer = int(car[n, 2] * (1 / _LAYER_M) + 0.5)
            if 0 <= i < rows and 0 <= j < columns and layer < layers:
                fit[h] += odds[layer, int(i), int(j)]
    return fit / max(len(car), 1)
