"""Whether the true boxes lie on the points, and if not, which convention would put them there."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.common.seeds import Seed
from airfusion_perception.data.clouds.ground import ground_z_m
from airfusion_perception.data.dataset import Dataset
from airfusion_perception.data.frames import Agent, Frame
from airfusion_perception.data.settings import HelperErrors
from airfusion_perception.geometry.boxes import box_coordinates, upright_boxes
from airfusion_perception.geometry.poses import transform_points

_NEAR_M = 50.0  # farther off, a labelled car may well have no point
_MARGIN_M = 0.2
_FEWEST_BOXES = 3
_FRAMES_TRIED = 2
# What each value of a setting says of the files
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
Change = tuple[tuple[str, str], ...]


@dataclass(frozen=True)
class _Fit:
    """One cloud against the boxes that it should have points in."""

    where: str
    boxes: int
    filled: int
    points: float  # the root of each box's points, summed, so that near boxes count less

    @property
    def is_poor(self) -> bool:
        """Whether over a third of the boxes are empty. Misplaced ones often hit something else."""
        empty = self.boxes - self.filled
        return 3 * empty > self.boxes and (empty > 4 or (empty >= 3 and empty > self.filled))


def misfit_warning(dataset: Dataset, frames: Sequence[Frame]) -> str | None:
    """A sentence if the labels of these frames cannot belong to their clouds."""
    frames = [frame for frame in frames if frame.labelled]
    if not frames:
        return None
    if sentence := _odd_sizes(frames, dataset.settings.label_extent):
        return sentence
    fits = [_fits(frame, dataset.reader.lists_what_it_sees) for frame in frames]
    poor = [frame for frame, own in zip(frames, fits, strict=True) if any(f.is_poor for f in own)]
    if poor:
        worst = [fit for own in fits for fit in own if fit.is_poor]
        empty = sum(fit.boxes - fit.filled for fit in worst)
        seen = (
            f"{empty} of {sum(fit.boxes for fit in worst)} true boxes hold no points, in "
            f"{worst[0].where}{f' and {len(worst) - 1} more' if worst[1:] else ''}."
        )
        return f"{seen} {_cure(dataset, poor, _changes(dataset)) or _other_cause(poor[0])}"
    # Wrong angles leave a box on its car, or spare an agent that happens to head along x.
    if cure := _cure(dataset, frames, _odd_angles(dataset, frames)):
        return f"The true boxes miss many of their vehicles' points. {cure}"
    return _disagreement(frames)


def _other_cause(frame: Frame) -> str:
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
        boxes, ground_m = _own_boxes(agent), ground_z_m(agent.cloud)
        boxes = boxes[np.hypot(*boxes[:, :2].T) < _NEAR_M]
        if len(boxes) and ground_m is not None:
            above_m = np.median(boxes[:, 2] - boxes[:, 5] / 2) - ground_m
            if abs(above_m) > 1:
                return (
                    f"The boxes of agent {agent.id} stand {abs(above_m):.1f} m "
                    f"{'above' if above_m > 0 else 'below'} the road, so the z of its "
                    "'lidar_pose' is likely not that of its cloud's origin. Mend that; "
                    "dataset.sensor_height_m then says how high the origin is."
                )
    return (
        "The likely cause is the poses: their units, axes or time, or a 'lidar_pose' that is the "
        "vehicle's and not the LiDAR's. Compare them with docs/recordings.md; dataset.pose_angles, "
        "dataset.angle_order and dataset.label_frame read other conventions."
    )


def _fits(frame: Frame, lists_what_it_sees: bool) -> list[_Fit]:
    """Each cloud against its agent's labels, and all clouds together if labels may be hidden."""
    where = f"{frame.key.scenario}, timestamp {frame.key.timestamp}"
    fits = [
        _fit(f"{where}, agent {agent.id}", agent.cloud, _own_boxes(agent), not lists_what_it_sees)
        for agent in frame.agents
    ]
    if lists_what_it_sees:
        return fits
    clouds = [transform_points(agent.to_ego, agent.cloud[:, :3]) for agent in frame.agents]
    return [*fits, _fit(where, np.concatenate(clouds), frame.vehicles()[1], False)]


def _own_boxes(agent: Agent) -> NDArray:
    label = agent.annotation
    return upright_boxes(np.linalg.inv(label.lidar_pose) @ label.poses, label.sizes)


def _fit(where: str, cloud: NDArray, boxes: NDArray, may_be_hidden: bool) -> _Fit:
    """Count the points in the near boxes.

    If boxes `may_be_hidden`, only those count that have points in them or on the road below.
    """
    if not len(cloud):
        return _Fit(where, 0, 0, 0)
    distance = np.hypot(*boxes[:, :2].T)
    near = (distance < _NEAR_M) & (distance > 2)  # its own car has no points
    # With none near, either the road is empty there or all labels are misplaced.
    boxes = boxes[near] if near.any() or len(boxes) < 2 * _FEWEST_BOXES else boxes
    cloud = cloud[np.argsort(cloud[:, 0]), :3]
    along_x, counts = np.ascontiguousarray(cloud[:, 0], float), np.zeros(len(boxes))
    in_sight = np.ones(len(boxes), bool)
    for row, box in enumerate(boxes):
        start, end = np.searchsorted(along_x, box[0] + np.array([-1, 1]) * (box[3:5].max() + 1))
        points = cloud[start:end]
        along, across = np.abs(box_coordinates(points, box[None]))[..., 0]
        over_floor = points[:, 2] - box[2] + box[5] / 2
        inside = (along < box[3] / 2 + _MARGIN_M) & (across < box[4] / 2 + _MARGIN_M)
        counts[row] = (inside & (over_floor > _MARGIN_M) & (over_floor < box[5] + _MARGIN_M)).sum()
        in_sight[row] = not may_be_hidden or counts[row] or (inside & (over_floor < box[5])).any()
    return _Fit(where, int(in_sight.sum()), int((counts > 0).sum()), float(np.sqrt(counts).sum()))


def _changes(dataset: Dataset) -> list[Change]:
    """The changes of settings to try: each alone, and then the mixes that ROS and KITTI bring."""
    single = [c for c in _CONVENTIONS if getattr(dataset.settings, c[0]) != c[1]]
    usual = [c for c in single if c[1] in ("radians", "roll_pitch_yaw") or c[0] == "label_frame"]
    return [(c,) for c in single] + [c for n in (2, 3, 4) for c in combinations(usual, n)]


def _odd_angles(dataset: Dataset, frames: Sequence[Frame]) -> list[Change]:
    """The changes worth trying where no heading passes 2 pi degrees, or cars stand on end."""
    labels = [agent.annotation for frame in frames for agent in frame.agents]
    poses = np.concatenate([label.poses for label in labels])
    sensors = np.array([label.lidar_pose for label in labels])
    in_radians = (
        np.abs(np.degrees(np.arctan2(own[:, 1, 0], own[:, 0, 0]))).max(initial=0) < 2 * np.pi
        for own in (poses, sensors)
    )
    odd = any(in_radians) or (poses[:, 2, 2] < 0.7).sum() > 0.2 * len(poses)
    names = ("pose_angles", "label_angles", "angle_order")
    return [c for c in _changes(dataset) if odd and all(name in names for name, _ in c)]


def _cure(dataset: Dataset, frames: Sequence[Frame], changes: Sequence[Change]) -> str | None:
    """A sentence that names the simplest change with which clearly more points lie in boxes."""

    def score(change: Change) -> tuple[float, int, int]:
        other = dataset.changed(**dict(change))
        read = (other.read(f.key, Seed(), HelperErrors()).frame for f in frames[:_FRAMES_TRIED])
        fits = [f for one in read if one for f in _fits(one, other.reader.lists_what_it_sees)]
        points = 0.0 if change and any(f.is_poor for f in fits) else sum(f.points for f in fits)
        return points, sum(f.filled for f in fits), sum(f.boxes for f in fits)

    scores = {change: score(change) for change in changes}
    most = max((points for points, _, _ in scores.values()), default=0)
    if most == 0 or most <= 1.08 * score(())[0]:
        return None
    change = next(change for change in changes if scores[change][0] >= 0.99 * most)
    _, filled, boxes = scores[change]
    return (
        f"The likely cause is that {' and '.join(_CONVENTIONS[c] for c in change)}. Set "
        f"{' '.join(f'dataset.{name}={value}' for name, value in change)} and {filled} of "
        f"{boxes} boxes tried hold points."
    )


def _odd_sizes(frames: Sequence[Frame], extent: str) -> str | None:
    sizes = np.concatenate([a.annotation.sizes for frame in frames for a in frame.agents])
    if len(sizes) < _FEWEST_BOXES:
        return None
    length, width, height = np.median(sizes, axis=0)
    if width > 10 or length < 0.2:
        cure = "They are likely not in metres. Convert the labels, poses and clouds."
    elif width > 3.1 and length > width and extent == "half":
        cure = "'extent' likely holds whole sizes. Set dataset.label_extent=full instead."
    elif width < 1.25 and length > 2 * height and extent == "full":
        cure = "'extent' likely holds half sizes. Set dataset.label_extent=half instead."
    elif length < width or height > 1.5 * width:
        cure = (
            "Either 'extent' is not in the order length, width, height, or these are no vehicles: "
            "give each its 'obj_type', and choose among them with dataset.classes."
        )
    elif length < 2.7:
        cure = (
            "Either 'extent' was halved twice, or these are no vehicles: give each its "
            "'obj_type', and choose among them with dataset.classes."
        )
    else:
        return None
    return f"The median true box is {length:.3g} x {width:.3g} x {height:.3g} m. {cure}"


def _disagreement(frames: Sequence[Frame]) -> str | None:
    """A sentence if agents put the same vehicle far apart.

    That is the only sign of wrong poses where labels are stored in each sensor's frame.
    """
    apart = []
    for frame in frames:
        for one, other in combinations((agent.annotation for agent in frame.agents), 2):
            places = dict(zip(one.ids, one.poses[:, :2, 3], strict=True))
            apart += [
                np.hypot(*(places[name] - pose[:2, 3]))
                for name, pose in zip(other.ids, other.poses, strict=True)
                if name in places
            ]
    if len(apart) < _FEWEST_BOXES or np.median(apart) < 3:
        return None
    return (
        f"Agents that list the same id put it {np.median(apart):.0f} m apart. Either each agent "
        "numbers its vehicles for itself, so that different ones are merged, or the poses are "
        "wrong. Give each vehicle one id, or try dataset.pose_direction and dataset.pose_angles."
    )
