"""What a model needs from a training sample, and what the data loader needs from a model."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import torch
from numpy.typing import NDArray

from airfusion_perception.data.pillars import Pillars
from airfusion_perception.geometry.boxes import box_coordinates
from airfusion_perception.geometry.grid import Grid
from airfusion_perception.model.config import BaseConfig

Losses = dict[str, torch.Tensor]
_MARGIN_M = 4.0  # a box whose centre is farther outside the grid has no point in it
_ABOVE_ROAD_M = 0.15


@dataclass(frozen=True)
class Labels:
    """The vehicles that have a point in a sample's grid, and the pillars that lie on them."""

    boxes: NDArray  # [B, 7]
    pillar: NDArray  # [M]
    box: NDArray  # [M], the box that each of those pillars is part of

    @classmethod
    def of(cls, pillars: Pillars, boxes: NDArray) -> "Labels":
        """A pillar is part of a box if it overlaps the box's footprint and rises above the road."""
        grid = pillars.grid
        low, high = np.array(grid.range_m[:2]) - _MARGIN_M, np.array(grid.range_m[3:5]) + _MARGIN_M
        near = ((boxes[:, :2] > low) & (boxes[:, :2] < high)).all(axis=1)
        boxes = boxes[near & (boxes[:, 3:6] > 0).all(axis=1)]
        top = np.maximum.reduceat(pillars.points[:, 2], pillars.count.cumsum() - pillars.count)
        centres = grid.centres(pillars.cell).astype(np.float32)
        along, across = box_coordinates(centres, boxes.astype(np.float32))
        inside = np.abs(along) < (boxes[:, 3] + grid.voxel_m) / 2
        inside &= np.abs(across) < (boxes[:, 4] + grid.voxel_m) / 2
        inside &= top[:, None] > boxes[:, 2] - boxes[:, 5] / 2 + _ABOVE_ROAD_M
        sensed = inside.any(axis=0)
        return cls(boxes[sensed], *np.nonzero(inside[:, sensed]))

    def known_to_ego(self, pillars: Pillars, cells_received: NDArray) -> NDArray:
        """The indices of the boxes of which the ego has a voxel: its own, or a received one."""
        own = pillars.agent[self.pillar] == 0
        return np.unique(self.box[own | np.isin(pillars.cell[self.pillar], cells_received)])


@dataclass(frozen=True)
class LabelledFrame:
    """A frame or a crop with its ground truth."""

    pillars: Pillars
    labels: Labels
    targets: Any  # from `SampleFormat.make_targets`


@dataclass(frozen=True)
class LossOptions:
    """The `train.` settings that shape the built-in losses."""

    score_weight: float = 1.0
    iou_exponent: float = 1.0
    balanced_scores: bool = True
    delivered_only: bool = False


@dataclass(frozen=True)
class SampleFormat:
    """How to prepare samples for a model. It holds no weights, so loader processes can copy it.

    Attributes:
        crops: `centred` moves each crop to the origin, `in place` leaves it where it lies in the
            grid, and `none` needs whole frames.
        crop_step: A crop in place starts on a multiple of so many voxels.
        make_targets: From a sample's pillars, its labels and the whole grid to the model's targets.
        unscored_width: The features of a voxel, if the model sends every pillar as one voxel. The
            loader can then plan the link before the network has run.
    """

    config: BaseConfig
    crops: Literal["centred", "in place", "none"]
    crop_step: int = 1
    make_targets: Callable[[Pillars, Labels, Grid], Any] | None = None
    unscored_width: int | None = None
