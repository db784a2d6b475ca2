"""Counts the points of a cloud in the true boxes that should be visible in it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.data.frames import Agent, Frame
from airfusion_perception.geometry.boxes import box_coordinates, upright_boxes
from airfusion_perception.geometry.poses import transform_points

NEAR_M = 50.0  # farther away, a labelled car may well have no point
MIN_BOXES = 3
_MARGIN_M = 0.2
_MIN_SECTOR_DEG = 60


@dataclass(frozen=True)
class BlindSector:
    """Directions in which a cloud has no points, although it has labels there."""

    start_deg: int  # from the sensor's x axis toward its y axis
    width_deg: int
    boxes: int


@dataclass(frozen=True)
class Coverage:
    """The point counts of one cloud in the nearby true boxes."""

    where: str
    points: dict[str, int]  # in each box, by vehicle id. Boxes in the blind sector are left out.
    blind: BlindSector | None = None

    @property
    def boxes(self) -> int:
        return len(self.points)

    @property
    def filled(self) -> int:
        return sum(map(bool, self.points.values()))

    @property
    def is_poor(self) -> bool:
        """Whether over a third of the boxes are empty. Misplaced boxes often hold some points."""
        empty = self.boxes - self.filled
        return 3 * empty > self.boxes and (empty > 4 or (empty >= 3 and empty > self.filled))


def frame_coverage(frame: Frame, lists_what_it_sees: bool) -> list[Coverage]:
    """The coverage of each agent's labels by its own cloud.

    Unless `lists_what_it_sees`, labels may be occluded for an agent, so a last entry compares all
    clouds together with all labels.
    """
    where = f"{frame.key.scenario}, timestamp {frame.key.timestamp}"
    found = [
        _coverage(
            f"{where}, agent {a.id}", a.cloud, a.vehicle_ids, own_boxes(a), not lists_what_it_sees
        )
        for a in frame.agents
    ]
    if lists_what_it_sees:
        return found
    clouds = [transform_points(agent.to_ego, agent.cloud[:, :3]) for agent in frame.agents]
    return [*found, _coverage(where, np.concatenate(clouds), *frame.vehicles(), False)]


def blind_sector_warning(coverages: Sequence[Coverage]) -> str | None:
    """A warning if clouds have no points in a sector that contains labelled vehicles."""
    blind = [(coverage.where, coverage.blind) for coverage in coverages if coverage.blind]
    if not blind:
        return None
    where, sector = blind[0]
    return (
        f"A sector of {sector.width_deg} degrees is missing from the cloud of {where}: it has no "
        f"points from {sector.start_deg} to {sector.start_deg + sector.width_deg} degrees of "
        f"azimuth, where {sector.boxes} true boxes are. "
        f"{f'{len(blind) - 1} more sampled cloud(s) lack a sector too. ' if blind[1:] else ''}"
        "Vehicles that no agent sees count as missed. If the LiDAR covers a full turn, each file "
        "likely holds a partial sweep: in CARLA, set its rotation_frequency to 1 / "
        "fixed_delta_seconds. Otherwise limit dataset.truth_range_m to its field of view."
    )


def own_boxes(agent: Agent) -> NDArray:
    """The agent's labelled boxes [N, 7] in the frame of its cloud."""
    label = agent.annotation
    return upright_boxes(np.linalg.inv(label.lidar_pose) @ label.poses, label.sizes)


def _coverage(
    where: str, cloud: NDArray, ids: Sequence[str], boxes: NDArray, may_be_hidden: bool
) -> Coverage:
    """If boxes `may_be_hidden`, count only those with points inside or on the road below them."""
    if not len(cloud):
        return Coverage(where, {})
    distance = np.hypot(*boxes[:, :2].T)
    near = (distance < NEAR_M) & (distance > 2)  # the agent's own car has no points
    # If there are many boxes and none is near, they may all be misplaced, so all are checked.
    rows = np.flatnonzero(near) if near.any() or len(boxes) < 2 * MIN_BOXES else np.arange(len(ids))
    counts, in_sight = _count_points(cloud, boxes[rows])

    def among(kept: NDArray, blind: BlindSector | None = None) -> Coverage:
        return Coverage(
            where, {ids[r]: int(n) for r, n in zip(rows[kept], counts[kept], strict=True)}, blind
        )

    if may_be_hidden:
        return among(in_sight)
    if (counts == 0).sum() >= max(MIN_BOXES, len(rows) / 5):
        start_deg, width_deg = _widest_gap_deg(cloud)
        bearings_deg = np.degrees(np.arctan2(boxes[rows, 1], boxes[rows, 0]))
        unseen = ((bearings_deg - start_deg) % 360 < width_deg) & (counts == 0)
        rest = among(~unseen, BlindSector(start_deg, width_deg, int(unseen.sum())))
        # The other boxes have to confirm the pose, since a wrong one also puts boxes in a gap.
        confirmed = rest.filled >= max(2, 0.7 * rest.boxes)
        if width_deg >= _MIN_SECTOR_DEG and unseen.sum() >= MIN_BOXES and confirmed:
            return rest
    return among(np.ones(len(rows), bool))


def _count_points(cloud: NDArray, boxes: NDArray) -> tuple[NDArray, NDArray]:
    """The number of points above the road in each box, and whether any ray reaches the box."""
    cloud = cloud[np.argsort(cloud[:, 0]), :3]
    along_x = np.ascontiguousarray(cloud[:, 0], float)
    counts, in_sight = np.zeros(len(boxes), int), np.zeros(len(boxes), bool)
    for row, box in enumerate(boxes):
        start, end = np.searchsorted(along_x, box[0] + np.array([-1, 1]) * (box[3:5].max() + 1))
        points = cloud[start:end]
        along, across = np.abs(box_coordinates(points, box[None]))[..., 0]
        over_floor = points[:, 2] - box[2] + box[5] / 2
        inside = (along < box[3] / 2 + _MARGIN_M) & (across < box[4] / 2 + _MARGIN_M)
        counts[row] = (inside & (over_floor > _MARGIN_M) & (over_floor < box[5] + _MARGIN_M)).sum()
        in_sight[row] = counts[row] or (inside & (over_floor < box[5])).any()
    return counts, in_sight


def _widest_gap_deg(cloud: NDArray) -> tuple[int, int]:
    """The start and width of the widest range of azimuths that has almost no points."""
    far = cloud[np.hypot(cloud[:, 0], cloud[:, 1]) > 1]
    azimuth = np.floor(np.degrees(np.arctan2(far[:, 1], far[:, 0]))).astype(int) % 360
    seen = np.flatnonzero(np.bincount(azimuth, minlength=360) > len(far) / 360 / 50)
    if not len(seen):
        return 0, 0
    gaps = np.diff(seen, append=seen[0] + 360) - 1
    return int(seen[gaps.argmax()] + 1 + 180) % 360 - 180, int(gaps.max())
