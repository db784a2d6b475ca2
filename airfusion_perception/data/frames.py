"""One instant as an ego and its helpers recorded it, and its ground truth."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.data.annotation import Annotation
from airfusion_perception.data.index import FrameKey
from airfusion_perception.geometry.boxes import upright_boxes, within

FRAME_PERIOD_MS = 100.0


@dataclass(frozen=True)
class Agent:
    id: str
    annotation: Annotation  # true and on time, whatever errors the next two have
    cloud: NDArray  # [N, 4] in the sensor's frame
    to_ego: NDArray  # [4, 4], the transform that the agent believes in


@dataclass(frozen=True)
class Frame:
    key: FrameKey
    agents: tuple[Agent, ...]  # the ego first

    def first(self, agents: int) -> "Frame":
        return replace(self, agents=self.agents[:agents])

    def _from_world(self) -> NDArray:
        return np.linalg.inv(self.agents[0].annotation.lidar_pose)

    def positions(self) -> NDArray:
        """Where the sensors truly are in the ego's frame, [K, 3]."""
        poses = np.stack([agent.annotation.lidar_pose for agent in self.agents])
        return (self._from_world() @ poses)[:, :3, 3]

    def vehicles(self, view: NDArray | None = None) -> tuple[list[str], NDArray]:
        """Ids and boxes of all that any agent lists, in the ego's frame moved by `view`."""
        labels = [agent.annotation for agent in self.agents]
        rows: dict[str, int] = {}
        for row, name in enumerate(name for label in labels for name in label.ids):
            rows.setdefault(name, row)
        poses = np.concatenate([label.poses for label in labels])[list(rows.values())]
        sizes = np.concatenate([label.sizes for label in labels])[list(rows.values())]
        transform = self._from_world() if view is None else view @ self._from_world()
        return list(rows), upright_boxes(transform @ poses, sizes)

    def ground_truth(self, range_m: Sequence[float]) -> tuple[NDArray, int]:
        """The boxes with all corners in range, and how many others that rule drops."""
        _, boxes = self.vehicles()
        inside = within(boxes, range_m)
        return boxes[inside], int((~inside).sum())
