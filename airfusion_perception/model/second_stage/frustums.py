"""Finds the rays of one LiDAR that give evidence about each proposed box.

A map of pillars shows where rays ended. It does not show that a ray passed through a place, which
is then empty, or was stopped before it, which is then unknown. So a box gets four groups of points:
those in it, those around it, those behind it whose rays crossed it, and those that hide it.
"""

import math

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.common.jit import compiled

MOST_POINTS = (40, 24, 16, 8)  # per group. A larger group is subsampled evenly
POINT_FEATURES = 15
_INSIDE, _AROUND, _BEHIND, _BEFORE = range(4)
_MARGIN_M, _AROUND_M, _KERB_M = 0.4, 2.5, 0.15
_SECTORS = 1024
_MOST_RAYS = 1500  # the limit on the rays that are examined for one box


def frustums(points: NDArray, sensor: NDArray, boxes: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Select the points [P, >= 3] of a LiDAR at `sensor` [3] that bear on each of `boxes` [B, 7].

    Returns:
        The chosen points' features [M, POINT_FEATURES], box after box; how many each box has [B];
        and how many each of its groups had before thinning [B, 4].
    """
    rays = points[:, :3] - sensor.astype(np.float32)
    sector = (np.arctan2(rays[:, 1], rays[:, 0]) + np.float32(np.pi)) * (_SECTORS / (2 * np.pi))
    rays, starts = _by_sector(rays, sector.astype(np.int32) % _SECTORS)
    return _gather(rays, starts, np.column_stack([boxes[:, :3] - sensor, boxes[:, 3:]]))


def box_sights(sensor: NDArray, boxes: NDArray) -> NDArray:
    """The vector [B, 2] from `sensor`, [3] or [B, 3], to each box, along and across the box."""
    (x, y), cos, sin = (boxes[:, :2] - sensor[..., :2]).T, np.cos(boxes[:, 6]), np.sin(boxes[:, 6])
    return np.column_stack([x * cos + y * sin, y * cos - x * sin])


@compiled()
def _by_sector(rays: NDArray, sector: NDArray) -> tuple[NDArray, NDArray]:
    """A counting sort: the rays, and where each sector starts among them [sectors + 1]."""
    starts = np.zeros(_SECTORS + 1, np.int64)
    for s in sector:
        starts[s + 1] += 1
    starts = starts.cumsum()
    ordered, free = np.empty_like(rays), starts.copy()
    for i, s in enumerate(sector):
        for axis in range(3):
            ordered[free[s], axis] = rays[i, axis]
        free[s] += 1
    return ordered, starts


@compiled()
def _window(starts: NDArray, box: NDArray) -> tuple[int, int]:
    """The first ray towards a box and its surroundings, and how many follow. They may wrap."""
    reach_m = math.hypot(box[3] / 2 + _AROUND_M, box[4] / 2 + _AROUND_M)
    range_m = math.hypot(box[0], box[1])
    if not range_m > reach_m:
        return 0, starts[-1]
    middle, half = math.atan2(box[1], box[0]) + np.pi, math.asin(reach_m / range_m)
    first = math.floor((middle - half) * _SECTORS / (2 * np.pi)) % _SECTORS
    end = math.ceil((middle + half) * _SECTORS / (2 * np.pi)) % _SECTORS
    return starts[first], starts[end] - starts[first] + starts[-1] * (end < first)


@compiled()
def _crossing(ray: float, centre: float, half: float) -> tuple[float, float]:
    """At which multiples of its length a ray enters and leaves a slab round `centre`."""
    per = 1 / ray if abs(ray) > 1e-9 else 1e9
    one, other = (centre - half) * per, (centre + half) * per
    return min(one, other), max(one, other)


@compiled()
def _group(
    ray: tuple[float, float, float], centre: tuple[float, float, float], box: NDArray
) -> int:
    """The group of a ray, or -1 for none. The ray and `centre` are given in the box's axes."""
    out_m = max(abs(ray[0] - centre[0]) - box[3] / 2, abs(ray[1] - centre[1]) - box[4] / 2)
    if out_m < _MARGIN_M and _KERB_M < ray[2] - centre[2] + box[5] / 2 < box[5] + _MARGIN_M:
        return _INSIDE
    if out_m < _AROUND_M:
        return _AROUND
    a, b = _crossing(ray[0], centre[0], box[3] / 2 + _MARGIN_M)
    c, d = _crossing(ray[1], centre[1], box[4] / 2 + _MARGIN_M)
    e, f = _crossing(ray[2], centre[2], box[5] / 2 + _MARGIN_M)
    enters, leaves = max(a, c, e, 0.0), min(b, d, f)
    return -1 if enters >= leaves else _BEHIND if enters < 1 else _BEFORE


@compiled()
def _squashed(x: float) -> float:
    return x / math.sqrt(1 + x * x)


@compiled()
def _gather(rays: NDArray, starts: NDArray, boxes: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """`frustums` for rays in the order of their sectors, and boxes as the sensor sees them."""
    rows = np.zeros((len(boxes) * sum(MOST_POINTS), POINT_FEATURES), np.float32)
    taken, sizes = np.zeros(len(boxes), np.int64), np.zeros((len(boxes), 4), np.float32)
    members = np.empty((4, _MOST_RAYS, 3))
    filled = 0
    for b, box in enumerate(boxes):
        cos, sin = math.cos(box[6]), math.sin(box[6])
        along, across = box[0] * cos + box[1] * sin, box[1] * cos - box[0] * sin
        signs = -1.0 if along < 0 else 1.0, -1.0 if across < 0 else 1.0
        centre = abs(along), abs(across), box[2]
        first, count = _window(starts, box)
        step, found = max(-(-count // _MOST_RAYS), 1), np.zeros(4, np.int64)
        for at in range(first, first + count, step):
            i = at - len(rays) * (at >= len(rays))
            x, y, z = rays[i, 0], rays[i, 1], np.float64(rays[i, 2])
            ray = signs[0] * (x * cos + y * sin), signs[1] * (y * cos - x * sin), z
            home = _group(ray, centre, box)
            if home >= 0:
                for axis in range(3):
                    members[home, found[home], axis] = ray[axis]
                found[home] += 1
        for group, most in enumerate(MOST_POINTS):
            kept = min(found[group], most)
            sizes[b, group] = found[group] * step
            for n in range(kept):
                row = rows[filled + n]
                _describe(
                    row, members[group, (2 * n + 1) * found[group] // (2 * kept)], centre, box
                )
                row[10] = math.log(sizes[b, group] / kept) / 2
                row[11 + group] = 1
            filled += kept
            taken[b] += kept
    return rows[:filled], taken, sizes


@compiled()
def _describe(row: NDArray, ray: NDArray, centre: tuple[float, float, float], box: NDArray) -> None:
    """Write a point's features: its place in the box, its distance to the faces, and its ray."""
    for axis in range(3):
        offset_m = ray[axis] - centre[axis]
        row[axis] = 4 * _squashed(offset_m / (8.0, 5.0, 3.0)[axis])
        row[3 + axis] = _squashed(2 * (abs(offset_m) - box[3 + axis] / 2))
    row[6] = _squashed(2 * (ray[2] - centre[2] + box[5] / 2))
    length_m, range_m = max(math.hypot(ray[0], ray[1]), 0.1), math.hypot(centre[0], centre[1])
    row[7] = 3 * _squashed((ray[1] * centre[0] - ray[0] * centre[1]) / length_m / 5)
    row[8] = 3 * _squashed((ray[2] * range_m / length_m - centre[2]) / 2.5)
    row[9] = 2 * _squashed((length_m - range_m) / 8)
