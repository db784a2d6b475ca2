"""A frame: the data that an ego and its helpers recorded at one time, and its ground truth."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.data.annotation import Annotation, Remark
from airfusion_perception.data.index import FRAME_PERIOD_MS, FrameKey
from airfusion_perception.geometry.boxes import corners_inside, upright_boxes, within
from airfusion_perception.geometry.poses import pose_matrix

__all__ = ["FRAME_PERIOD_MS", "Agent", "Frame", "Scan"]


@dataclass(frozen=True)
class Scan:
    """One of an agent's earlier point clouds.

    Odometry is assumed to be exact over so short a time, so `to_ego` has the same error as the pose
    of the agent's newest cloud.
    """

    cloud: NDArray  # [N, 4] in the sensor's frame of that time
    to_ego: NDArray  # [4, 4], the estimated transform into the ego's current frame
    age_ms: float  # how much older it is than the ego's cloud


@dataclass(frozen=True)
class Agent:
    """A vehicle or roadside unit in one frame."""

    id: str
    annotation: Annotation  # without the delay and pose error of `cloud` and `to_ego`
    cloud: NDArray  # [N, 4] in the sensor's frame, without the agent's own body
    to_ego: NDArray  # [4, 4], the agent's estimate of the transform, including its pose error
    age_ms: float = 0.0  # of the cloud; slightly negative if it was recorded after the ego's
    earlier: tuple[Scan, ...] = ()  # from before `cloud`, newest first
    roadside: bool = False
    lift_m: float = 0.0  # added to the file's z, to put the road where the models expect it
    levelling: NDArray | None = None  # [3, 3], the rotation of `dataset.level`, before the lift
    shared_ids: tuple[str, ...] | None = None  # set if the annotation's ids are the agent's own
    intensity_scale: float = 1.0  # the file's intensities were divided by this to give `cloud`'s

    @property
    def vehicle_ids(self) -> tuple[str, ...]:
        """The ids of its boxes, which mean the same vehicle for all agents of the frame."""
        return self.shared_ids or self.annotation.ids

    @property
    def stored_cloud(self) -> NDArray:
        """`cloud` in the LiDAR's frame as the data set stores it."""
        cloud = self.cloud - np.array([0, 0, self.lift_m, 0], np.float32)
        if self.levelling is not None:
            cloud[:, :3] = cloud[:, :3] @ self.levelling
        return cloud

    @property
    def stored_pose(self) -> NDArray:
        """The transform [4, 4] from the frame of `stored_cloud` to the world."""
        pose = self.annotation.lidar_pose @ pose_matrix([0, 0, self.lift_m, 0, 0, 0])
        if self.levelling is not None:
            pose[:3, :3] = pose[:3, :3] @ self.levelling
        return pose


@dataclass(frozen=True)
class Frame:
    """The agents' point clouds and labels at one time, which is the unit of detection and scoring.

    Boxes are [N, 7] in the ego's sensor frame, after its `levelling` and `lift_m` are applied.
    """

    key: FrameKey
    agents: tuple[Agent, ...]  # the ego first
    corners_in_height: int = 8  # how many of a scored box's corners have to be in range in z
    right_handed: bool = False
    remarks: tuple[Remark, ...] = ()
    any_corner: bool = False  # the protocol scores every box that has a corner in range

    @property
    def labelled(self) -> bool:
        return any(agent.annotation.labelled for agent in self.agents)

    def first(self, agents: int) -> "Frame":
        """The frame with only its first `agents` agents, counting the ego."""
        return replace(self, agents=self.agents[:agents])

    def _from_world(self) -> NDArray:
        return np.linalg.inv(self.agents[0].annotation.lidar_pose)

    def positions(self) -> NDArray:
        """The true positions of the sensors in the ego's frame, [K, 3] in metres."""
        poses = np.stack([agent.annotation.lidar_pose for agent in self.agents])
        positions = (self._from_world() @ poses)[:, :3, 3]
        positions[:, 2] += [agent.lift_m * agent.roadside for agent in self.agents]  # the mast
        return positions

    def vehicles(self, view: NDArray | None = None) -> tuple[list[str], NDArray]:
        """The ids and boxes [N, 7] of all labelled vehicles, whether in range or not.

        `view` [4, 4] is a further transform, applied after the one into the ego's frame.
        """
        ids, boxes = self._listed(view)
        rows = _first_rows(ids, range(len(ids)))
        return [ids[row] for row in rows], boxes[rows]

    def in_range(self, boxes: NDArray, range_m: Sequence[float]) -> NDArray:
        """A mask [N] of the true or detected boxes [N, 7] that the protocol scores."""
        if self.any_corner:
            return corners_inside(boxes, range_m).all(axis=2).sum(axis=1) > 0
        return within(boxes, range_m, self.corners_in_height)

    def ground_truth(self, range_m: Sequence[float]) -> tuple[NDArray, int]:
        """The true boxes [N, 7] in `range_m`, and the number of vehicles outside it."""
        ids, boxes = self._listed(None)
        listed = np.arange(len(ids))
        if self.corners_in_height < 8:
            # Agents' labels of one real car differ. Use the first with enough corners in range.
            near = corners_inside(boxes, range_m).all(axis=2).sum(axis=1)
            listed = listed[near >= self.corners_in_height]
        boxes = boxes[_first_rows(ids, listed.tolist())]
        boxes = boxes[self.in_range(boxes, range_m)]
        return boxes, len(set(ids)) - len(boxes)

    def as_stored(self, boxes: NDArray) -> NDArray:
        """Transform boxes [N, 7] to the ego's LiDAR frame as the data set stores it.

        If that frame is tilted, a box keeps its size, and its yaw is that of its projected heading.
        """
        ego = self.agents[0]
        stored = boxes - np.array([0, 0, ego.lift_m, 0, 0, 0, 0], boxes.dtype)
        if ego.levelling is not None:
            stored[:, :3] = stored[:, :3] @ ego.levelling
            stored[:, 6] = _mapped_yaws(stored[:, 6], ego.levelling[:2, :2].T)
        return stored

    def from_stored(self, stored: NDArray) -> NDArray:
        """The inverse of `as_stored`."""
        ego, boxes = self.agents[0], stored.astype(float)
        if ego.levelling is not None:
            boxes[:, :3] = boxes[:, :3] @ ego.levelling.T
            boxes[:, 6] = _mapped_yaws(boxes[:, 6], np.linalg.pinv(ego.levelling[:2, :2].T))
        boxes[:, 2] += ego.lift_m
        return boxes

    def _listed(self, view: NDArray | None) -> tuple[list[str], NDArray]:
        labels = [agent.annotation for agent in self.agents]
        transform = self._from_world() if view is None else view @ self._from_world()
        poses = transform @ np.concatenate([label.poses for label in labels])
        boxes = upright_boxes(poses, np.concatenate([label.sizes for label in labels]))
        return [name for agent in self.agents for name in agent.vehicle_ids], boxes


def _mapped_yaws(yaws: NDArray, matrix: NDArray) -> NDArray:
    """The yaws after their heading vectors are multiplied by `matrix` [2, 2]."""
    x, y = matrix @ [np.cos(yaws), np.sin(yaws)]
    return np.arctan2(y, x)


def _first_rows(ids: Sequence[str], rows: Sequence[int]) -> list[int]:
    first: dict[str, int] = {}
    for row in rows:
        first.setdefault(ids[row], row)
    return list(first.values())
