"""Where the labelled vehicles are at a time between or after a data set's frames."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.data.annotation import Annotation
from airfusion_perception.geometry.poses import pose_matrix

_MAX_SPEED_M_PER_MS = 0.035
TimedLabels = tuple[float, Sequence[Annotation]]  # a time offset in ms, and the labels at that time


def moved(
    now: Annotation, others: Sequence[TimedLabels], later_ms: float, ids_last: bool
) -> Annotation:
    """The vehicles of `now` at their poses `later_ms` later.

    Position and heading are interpolated linearly between a vehicle's labels in `others`, or
    extrapolated from the last two. A vehicle with only one label does not move. Vehicles are
    matched by id if `ids_last`, and otherwise by position.
    """
    paths: list[dict[float, NDArray]] = [{0.0: pose} for pose in now.poses]
    if not ids_last:  # a car can only be recognised by its place in a neighbouring frame
        others = sorted(others, key=lambda other: (round(abs(other[0]), -2), -other[0]))[:1]
    for time_ms, labels in others:
        for label in labels:
            rows = _match_by_id(now, label) if ids_last else _match_by_position(now, label, time_ms)
            for row, other in rows:
                paths[row].setdefault(time_ms, label.poses[other])
    poses = np.reshape([_pose_at(path, later_ms) for path in paths], (-1, 4, 4))
    return replace(now, poses=poses)


def _match_by_id(now: Annotation, then: Annotation) -> list[tuple[int, int]]:
    rows = {name: row for row, name in enumerate(then.ids)}
    return [(row, rows[name]) for row, name in enumerate(now.ids) if name in rows]


def _match_by_position(now: Annotation, then: Annotation, time_ms: float) -> list[tuple[int, int]]:
    """Pairs of boxes that are mutual nearest neighbours within a plausible driving distance."""
    apart = np.linalg.norm(now.poses[:, None, :2, 3] - then.poses[:, :2, 3], axis=2)
    if not apart.size:
        return []
    reach_m = _MAX_SPEED_M_PER_MS * min(abs(time_ms), 200)
    return [
        (row, other)
        for row, other in enumerate(apart.argmin(axis=1))
        if apart[:, other].argmin() == row and apart[row, other] < reach_m
    ]


def _pose_at(path: dict[float, NDArray], time_ms: float) -> NDArray:
    times = sorted(path)
    if len(times) == 1:
        return path[0.0]
    after = min(max(int(np.searchsorted(times, time_ms)), 1), len(times) - 1)
    start, end = path[times[after - 1]], path[times[after]]
    share = (time_ms - times[after - 1]) / (times[after] - times[after - 1])
    turn_deg = np.degrees(np.arctan2(end[1, 0], end[0, 0]) - np.arctan2(start[1, 0], start[0, 0]))
    turn_deg = (turn_deg + 90) % 180 - 90  # labels may swap a car's front and back
    pose = pose_matrix([0, 0, 0, 0, share * turn_deg, 0]) @ start
    pose[:3, 3] = start[:3, 3] + share * (end[:3, 3] - start[:3, 3])
    return pose
