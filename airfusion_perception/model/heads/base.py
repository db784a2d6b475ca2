"""`Head`, the base class for the detector's slot `model.head`."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import nn

from airfusion_perception.geometry.detections import Detections
from airfusion_perception.geometry.grid import Grid
from airfusion_perception.model.checks import check_detections, check_loss, method_name
from airfusion_perception.model.labels import Losses, LossOptions
from airfusion_perception.model.maps import Maps

# From a sample's boxes, its occupied cells, its grid and the model's whole grid to its targets
TargetMaker = Callable[[NDArray, NDArray, Grid, Grid], Any]


@dataclass(frozen=True)
class Prediction:
    """A head's output for a batch."""

    values: Any  # what `Head.forward` returned
    grid: Grid  # of the pillars
    frames: int
    cell: NDArray | None = None  # as in `Maps`, if the head ran on sparse maps


class Head(nn.Module, ABC):
    """The part of the built-in detector that turns the backbone's map into boxes.

    A subclass is constructed as `Class(channels, stride, config)`. `channels` is the backbone's
    width, and `stride` the side of a cell of its map in voxels.

    In `loss` and `decode`, `grid` describes that map. It has `height` rows along y and `width`
    columns along x. Its cells have a side of `voxel_m`, and the first has its corner at
    `range_m[:2]`. In training it is the grid of a crop, so do not store it.

    Examples:
        This head gives each cell a score, and reports a car of the usual size in the best cell:

        >>> import torch
        >>> import airfusion_perception as af
        >>> class BestCell(af.Head):
        ...     def __init__(self, channels, stride, config):
        ...         super().__init__()
        ...         self.conv = torch.nn.Conv2d(channels, 1, 1)
        ...     def forward(self, maps):
        ...         return self.conv(maps).flatten(1).float()
        ...     def centres(self, output, grid):
        ...         return output.new_tensor(grid.centres(torch.arange(grid.cells).numpy()))
        ...     def loss(self, output, boxes, grid):
        ...         centres = self.centres(output, grid)
        ...         near = [(torch.cdist(centres, b[:, :2]) < 1).any(dim=1) for b in boxes]
        ...         wanted = torch.stack(near).float()
        ...         return torch.nn.functional.binary_cross_entropy_with_logits(output, wanted)
        ...     def decode(self, output, grid):
        ...         scores, cells = output.sigmoid().max(dim=1, keepdim=True)
        ...         rest = output.new_tensor([[-1.1, 4.5, 2.0, 1.55, 0.0]])
        ...         boxes = [torch.cat([self.centres(output, grid)[c], rest], 1) for c in cells]
        ...         return list(zip(boxes, scores))
    """

    stride: int  # set by the detector
    # Whether moving the input only moves the output, so that empty parts of the map can be cut off
    shift_equivariant: ClassVar[bool] = False

    @abstractmethod
    def forward(self, maps: torch.Tensor) -> Any:
        """From the backbone's maps [B, channels, H, W] to an output of any type."""

    @abstractmethod
    def loss(self, output: Any, boxes: Sequence[torch.Tensor], grid: Grid) -> torch.Tensor:
        """The scalar loss, for B tensors [n, 7] of true boxes. Some may lie partly off the map."""

    @abstractmethod
    def decode(self, output: Any, grid: Grid) -> Sequence[tuple[torch.Tensor, torch.Tensor]]:
        """B pairs of boxes [n, 7] and scores [n] from 0 to 1.

        The detector applies its score threshold and non-maximum suppression to them.
        """

    # The detector calls the methods below. The built-in heads override them, to work on sparse
    # maps and to have their targets made by the data loader.

    def run_batch(self, maps: Maps) -> Prediction:
        return Prediction(self(maps.dense()), maps.grid, maps.frames)

    def target_maker(self) -> TargetMaker:
        """The function with which the data loader makes one sample's targets for this head."""
        return _TrueBoxes.of

    def batch_losses(
        self, prediction: Prediction, targets: Sequence[Any], options: LossOptions
    ) -> Losses:
        grid, device = prediction.grid.coarser(self.stride), next(self.parameters()).device
        joined = np.concatenate([each.boxes for each in targets]) + _corner(grid)
        boxes = torch.as_tensor(joined, dtype=torch.float32, device=device)
        loss = self.loss(prediction.values, boxes.split([len(t.boxes) for t in targets]), grid)
        return {"head": check_loss(loss, method_name(self, "loss"))}

    def find_boxes(self, prediction: Prediction, threshold: float) -> list[Detections]:
        """Each frame's boxes with a score above `threshold`, best first."""
        pairs = self.decode(prediction.values, prediction.grid.coarser(self.stride))
        found = check_detections(pairs, prediction.frames, method_name(self, "decode"))
        return [each.take(each.scores > threshold) for each in found]


@dataclass(frozen=True)
class _TrueBoxes:
    """Boxes relative to their grid's corner, since the crops of a batch can lie in many places."""

    boxes: NDArray

    @classmethod
    def of(cls, boxes: NDArray, cell: NDArray, grid: Grid, whole: Grid) -> "_TrueBoxes":
        return cls(boxes - _corner(grid))

    def of_boxes(self, kept: NDArray) -> "_TrueBoxes":
        return replace(self, boxes=self.boxes[kept])


def _corner(grid: Grid) -> NDArray:
    return np.r_[grid.range_m[:2], np.zeros(5)]
