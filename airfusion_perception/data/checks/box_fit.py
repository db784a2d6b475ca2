"""Checks that the true boxes contain points, and finds the setting that corrects them if not."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from airfusion_perception.common.seeds import Seed
from airfusion_perception.data.checks.coverage import (
    MIN_BOXES,
    NEAR_M,
    Coverage,
    frame_coverage,
    own_boxes,
)
from airfusion_perception.data.clouds.ground import ground_z_m
from airfusion_perception.data.dataset import Dataset
from airfusion_perception.data.frames import Frame
from airfusion_perception.data.settings import HelperErrors

_FRAMES_TRIED = 2
_MIN_IMPROVED = 5  # different vehicles, before a setting is recommended
# What each value of a setting assumes about the files
_CONVENTIONS = {
    ("pose_angles", "radians"): "the angles of the poses are in radians",
    ("pose_angles", "degrees"): "the angles of the poses are in degrees",
    ("label_frame", "sensor"): "the labels are relative to each agent's LiDAR",
    ("label_frame", "world"): "the labels are in the world's frame",
    ("angle_order", "roll_pitch_yaw"): "poses and labels give roll, pitch, yaw",
    ("angle_order", "roll_yaw_pitch"): "poses and labels give roll, yaw, pitch",
    ("label_angles", "radians"): "the angles of the labels are in radians",
    ("label_angles", "degrees"): "the angles of the labels are in degrees",
    ("pose_direction", "from_world"): "the poses lead from the world to the sensor",
    ("pose_direction", "to_world"): "the poses lead from the sensor to the world",
    ("cloud_frame", "world"): "the clouds are in the world's frame",
    ("cloud_frame", "mirrored"): "y points the other way in the clouds than in the poses",
    ("cloud_frame", "sensor"): "the clouds are in the sensor's frame",
}
Change = tuple[tuple[str, str], ...]  # pairs of a setting and its new value


@dataclass(frozen=True)
class _Trial:
    """How well the boxes fit the points under one change of settings."""

    # By scenario and vehicle id. Square roots of point counts keep near boxes from dominating.
    scores: dict[tuple[str, str], float]
    coverages: list[Coverage]
    range_m: float  # the typical horizontal distance of the points from their LiDAR


def misfit_warning(
    dataset: Dataset, frames: Sequence[Frame], coverages: Sequence[Sequence[Coverage]]
) -> str | None:
    """A warning if the labels of these frames do not match their clouds, or else None.

    `frames` have to be labelled, and `coverages` holds the `frame_coverage` of each.
    """
    if not frames:
        return None
    if sentence := _size_warning(frames, dataset.settings.label_extent):
        return sentence
    poor = [f for f, own in zip(frames, coverages, strict=True) if any(c.is_poor for c in own)]
    if poor:
        worst = [coverage for own in coverages for coverage in own if coverage.is_poor]
        empty = sum(coverage.boxes - coverage.filled for coverage in worst)
        seen = (
            f"{empty} of {sum(coverage.boxes for coverage in worst)} true boxes hold no points, in "
            f"{worst[0].where}{f' and {len(worst) - 1} more' if worst[1:] else ''}."
        )
        advice = _suggest_setting(dataset, poor, _candidate_changes(dataset))
        return f"{seen} {advice or _other_cause(poor[0])}"
    # With wrong angles a box still covers part of its car, so it is not empty.
    if advice := _suggest_setting(dataset, frames, _angle_changes(dataset, frames)):
        return f"The true boxes miss many of their vehicles' points. {advice}"
    return _disagreement_warning(frames)


def _other_cause(frame: Frame) -> str:
    """The likely cause of empty boxes when no change of settings fills them."""
    agent = max(frame.agents, key=lambda a: np.abs(a.cloud[:, :3]).max(initial=0))
    x, y, z = np.median(np.abs(agent.cloud[:, :3]), axis=0)
    if not 0.5 < np.hypot(x, y) < 200:
        return (
            f"Half of the points of agent {agent.id} are within {np.hypot(x, y):.3g} of its "
            "origin, so the clouds are likely not in metres."
        )
    if z > 2 * min(x, y):
        return "The clouds are taller than they are wide, so their z is likely not upward."
    for agent in frame.agents:
        boxes, ground_m = own_boxes(agent), ground_z_m(agent.cloud)
        boxes = boxes[np.hypot(*boxes[:, :2].T) < NEAR_M]
        if len(boxes) and ground_m is not None:
            above_m = np.median(boxes[:, 2] - boxes[:, 5] / 2) - ground_m
            if abs(above_m) > 1:
                return (
                    f"The boxes of agent {agent.id} stand {abs(above_m):.1f} m "
                    f"{'above' if above_m > 0 else 'below'} the road, so the z of its "
                    "'lidar_pose' is likely not that of its cloud's origin. Correct that; "
                    "dataset.sensor_height_m then says how high the origin is."
                )
    return (
        "No other convention clearly explains that. Check the poses against "
        "docs/reference/recordings.md: their units, axes and time, and that 'lidar_pose' is the "
        "LiDAR's and not the vehicle's."
    )


def _candidate_changes(dataset: Dataset) -> list[Change]:
    """The changes to try: each setting alone, then combinations common in ROS and KITTI data."""
    single = [c for c in _CONVENTIONS if getattr(dataset.settings, c[0]) != c[1]]
    usual = [c for c in single if c[1] in ("radians", "roll_pitch_yaw") or c[0] == "label_frame"]
    return [(c,) for c in single] + [c for n in (2, 3, 4) for c in combinations(usual, n)]


def _angle_changes(dataset: Dataset, frames: Sequence[Frame]) -> list[Change]:
    """The angle settings to try if no heading exceeds 2 pi degrees or boxes are tipped over."""
    labels = [agent.annotation for frame in frames for agent in frame.agents]
    poses = np.concatenate([label.poses for label in labels])
    sensors = np.array([label.lidar_pose for label in labels])
    in_radians = (
        np.abs(np.degrees(np.arctan2(own[:, 1, 0], own[:, 0, 0]))).max(initial=0) < 2 * np.pi
        for own in (poses, sensors)
    )
    odd = any(in_radians) or (poses[:, 2, 2] < 0.7).sum() > 0.2 * len(poses)
    names = ("pose_angles", "label_angles", "angle_order")
    return [c for c in _candidate_changes(dataset) if odd and all(name in names for name, _ in c)]


def _suggest_setting(
    dataset: Dataset, frames: Sequence[Frame], changes: Sequence[Change]
) -> str | None:
    """A sentence that names the simplest change that puts clearly more points into the boxes.

    Several different vehicles have to gain points, and far fewer may lose points. Returns None if
    no change achieves that.
    """
    if not changes:
        return None
    trials = {change: _try_change(dataset, frames, change) for change in ((), *changes)}
    before = trials.pop(()).scores
    trials = {
        c: t for c, t in trials.items() if t.scores and not any(o.is_poor for o in t.coverages)
    }
    # Boxes also fit if labels and clouds are both read in the same wrong frame. The right reading
    # is then the one that puts the LiDAR among its points.
    nearest_m = min((trial.range_m for trial in trials.values()), default=0)
    totals = {c: sum(t.scores.values()) for c, t in trials.items() if t.range_m <= 1.05 * nearest_m}
    best = max(totals.values(), default=0)
    if best <= 1.08 * sum(before.values()):
        return None
    change = next(change for change, total in totals.items() if total >= 0.99 * best)
    after, coverages = trials[change].scores, trials[change].coverages
    improved = sum(score > 1.05 * before.get(vehicle, 0) for vehicle, score in after.items())
    worsened = sum(score > 1.05 * after.get(vehicle, 0) for vehicle, score in before.items())
    if improved < max(_MIN_IMPROVED, 3 * worsened):
        return None
    return (
        f"The likely cause is that {' and '.join(_CONVENTIONS[c] for c in change)}. Set "
        f"{' '.join(f'dataset.{name}={value}' for name, value in change)} and "
        f"{sum(c.filled for c in coverages)} of {sum(c.boxes for c in coverages)} boxes tried "
        "hold points."
    )


def _try_change(dataset: Dataset, frames: Sequence[Frame], change: Change) -> _Trial:
    """Read the first frames again with changed settings, and measure how well their boxes fit."""
    other, coverages, ranges_m = dataset.changed(**dict(change)), [], []
    scores: dict[tuple[str, str], float] = defaultdict(float)
    for key in (frame.key for frame in frames[:_FRAMES_TRIED]):
        if frame := other.read(key, Seed(), HelperErrors()).frame:
            clouds = [agent.cloud for agent in frame.agents if len(agent.cloud)]
            ranges_m += [np.median(np.hypot(*cloud[::16, :2].T)) for cloud in clouds]
            for coverage in frame_coverage(frame, other.reader.lists_what_it_sees):
                coverages.append(coverage)
                for vehicle, points in coverage.points.items():
                    scores[key.scenario, vehicle] += points**0.5
    return _Trial(scores, coverages, float(np.mean(ranges_m or [np.inf])))


def _size_warning(frames: Sequence[Frame], extent: str) -> str | None:
    """A warning if the median box does not have the size of a vehicle."""
    by_vehicle = {
        (frame.key.scenario, name): size
        for frame in frames
        for agent in frame.agents
        for name, size in zip(agent.vehicle_ids, agent.annotation.sizes, strict=True)
    }
    sizes = list(by_vehicle.values())
    if len(sizes) < MIN_BOXES:
        return None
    length, width, height = np.median(sizes, axis=0)
    if width > 10 or length < 0.2:
        advice = "They are likely not in metres. Convert the labels, poses and clouds."
    elif width > 3.1 and length > width and extent == "half":
        advice = "'extent' likely holds whole sizes. Set dataset.label_extent=full instead."
    elif width < 1.25 and length > 2 * height and extent == "full":
        advice = "'extent' likely holds half sizes. Set dataset.label_extent=half instead."
    elif length < width or height > 1.5 * width:
        advice = (
            "Either 'extent' is not in the order length, width, height, or these are no vehicles: "
            "give each its 'obj_type', and choose among them with dataset.classes."
        )
    elif length < 2.7:
        advice = (
            "Either 'extent' was halved twice, or these are no vehicles: give each its "
            "'obj_type', and choose among them with dataset.classes."
        )
    else:
        return None
    return f"The median true box is {length:.3g} x {width:.3g} x {height:.3g} m. {advice}"


def _disagreement_warning(frames: Sequence[Frame]) -> str | None:
    """A warning if agents place the same vehicle far apart.

    If labels are stored in each sensor's frame, this is the only sign of wrong poses.
    """
    apart = []
    for frame in frames:
        for one, other in combinations(frame.agents, 2):
            places = dict(zip(one.vehicle_ids, one.annotation.poses[:, :2, 3], strict=True))
            apart += [
                np.hypot(*(places[name] - pose[:2, 3]))
                for name, pose in zip(other.vehicle_ids, other.annotation.poses, strict=True)
                if name in places
            ]
    if len(apart) < MIN_BOXES or np.median(apart) < 3:
        return None
    return (
        f"Agents that list the same id put it {np.median(apart):.0f} m apart. Either each agent "
        "numbers its vehicles for itself, so that different ones are merged, or the poses are "
        "wrong. Give each vehicle one id, or try dataset.pose_direction and dataset.pose_angles."
    )
