"""What the built-in heads share. Each predicts a logit and a box code for every candidate.

A candidate is a cell of the map, or an anchor in a cell.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, ClassVar

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import NDArray

from airfusion_perception.geometry.detections import Detections
from airfusion_perception.geometry.grid import Grid
from airfusion_perception.model.heads.base import Head, Prediction, TargetMaker
from airfusion_perception.model.labels import Losses, LossOptions
from airfusion_perception.model.maps import map_shape

INITIAL_LOGIT = -4.0  # most candidates are background
_MAX_CANDIDATES = 4000
_REACH_M = 4.5  # a box's candidates lie within this distance of its centre, along each axis


@dataclass(frozen=True)
class Targets:
    """The P positive candidates of one sample."""

    index: NDArray  # [P]
    box: NDArray  # [P], the index of the box that each should predict
    codes: NDArray  # [P, code]
    weights: NDArray  # [P], in the losses
    ignored: NDArray  # candidates that are neither positive nor negative

    def take(self, keep: NDArray) -> "Targets":
        """The positive candidates where the mask `keep` [P] is true."""
        positives = self.index, self.box, self.codes, self.weights
        index, box, codes, weights = (values[keep] for values in positives)
        return Targets(index, box, codes, weights, self.ignored)

    def of_boxes(self, kept: NDArray) -> "Targets":
        """The positive candidates of the boxes with these indices."""
        return self.take(np.isin(self.box, kept))


class Coder(ABC):
    """Converts between boxes and the codes of candidates. It has no weights."""

    stride: int
    per_cell: int = 1  # candidates

    @abstractmethod
    def encode(self, grid: Grid, index: NDArray, boxes: NDArray) -> NDArray:
        """The codes [n, code] of `boxes` [n, 7] at the candidates `index` [n]."""

    @abstractmethod
    def decode(self, grid: Grid, index: NDArray, codes: NDArray, scores: NDArray) -> Detections:
        """The boxes of candidates, which come best first."""

    @abstractmethod
    def assign(self, grid: Grid, cells: NDArray, boxes: NDArray) -> tuple[NDArray, ...]:
        """Among the candidates in `cells`: the positive ones, their boxes, and the ignored ones."""

    def targets(
        self, boxes: NDArray, cell: NDArray, grid: Grid, whole: Grid | None = None
    ) -> Targets:
        """The targets on `grid`, which may be a part of the grid `whole` that anchors refer to."""
        whole = whole or grid
        targets = self._targets(whole, _cells_near(whole, self.stride, boxes), boxes)
        return self._cropped(targets, whole, grid)

    def _targets(self, grid: Grid, cells: NDArray, boxes: NDArray) -> Targets:
        index, box, ignored = self.assign(grid, cells, boxes) if len(cells) else (cells,) * 3
        return Targets(index, box, self.encode(grid, index, boxes[box]), np.ones(len(box)), ignored)

    def _cropped(self, targets: Targets, whole: Grid, part: Grid) -> Targets:
        corner_m = np.subtract(part.range_m[:2], whole.range_m[:2])
        left, top = np.round(corner_m / (self.stride * whole.voxel_m)).astype(int)
        rows, columns = map_shape(part, self.stride)
        numbers = np.full((*map_shape(whole, self.stride), self.per_cell), -1)
        inside = numbers[top : top + rows, left : left + columns]
        inside[:] = np.arange(inside.size).reshape(inside.shape)
        index, ignored = numbers.ravel()[targets.index], numbers.ravel()[targets.ignored]
        return replace(targets, index=index, ignored=ignored[ignored >= 0]).take(index >= 0)


class CandidateHead(Head):
    """A head whose output is [B, candidates, 1 + code], with the logit first."""

    coder: Coder
    score_loss_weight: ClassVar[float]

    @abstractmethod
    def box_losses(
        self, predicted: torch.Tensor, codes: torch.Tensor
    ) -> tuple[torch.Tensor, torch.Tensor]:
        """For P positive candidates: the loss of each box, and the score that it should get."""

    def class_weights(self, wanted: torch.Tensor) -> torch.Tensor | float:
        """The focal loss's alpha for candidates with these target scores."""
        return 1.0

    def loss(self, output: Any, boxes: Sequence[torch.Tensor], grid: Grid) -> torch.Tensor:
        grid = grid.replace(voxel_m=grid.voxel_m / self.stride)
        every = np.arange(grid.cells)
        targets = [self.coder.targets(each.cpu().numpy(), every, grid) for each in boxes]
        losses = self.batch_losses(Prediction(output, grid, len(boxes)), targets, LossOptions())
        return losses["score"] + losses["box"]

    def decode(self, output: Any, grid: Grid) -> Sequence[tuple[torch.Tensor, torch.Tensor]]:
        grid = grid.replace(voxel_m=grid.voxel_m / self.stride)
        found = self.find_boxes(Prediction(output, grid, len(output)), threshold=0.05)
        return [(output.new_tensor(each.boxes), output.new_tensor(each.scores)) for each in found]

    def target_maker(self) -> TargetMaker:
        return self.coder.targets

    def batch_losses(
        self, prediction: Prediction, targets: Sequence[Targets], options: LossOptions
    ) -> Losses:
        """A focal loss on the scores and a loss on the boxes, both per positive candidate."""
        table = prediction.values.flatten(0, -2)
        starts = np.arange(len(targets)) * self._candidates(prediction.grid)
        index, ignored, codes, weights = (
            np.concatenate(parts)
            for parts in zip(
                *(
                    (t.index + s, t.ignored + s, t.codes, t.weights)
                    for t, s in zip(targets, starts, strict=True)
                ),
                strict=True,
            )
        )
        rows = index if prediction.cell is None else prediction.cell.searchsorted(index)
        positive = torch.as_tensor(rows, device=table.device)
        wanted_codes, box_weights = (torch.as_tensor(a).to(table) for a in (codes, weights))
        logits = table[:, 0]
        box_loss, quality = self.box_losses(table.index_select(0, positive)[:, 1:], wanted_codes)
        wanted = torch.zeros_like(logits).index_copy(0, positive, quality**options.iou_exponent)
        weight = torch.ones_like(logits)
        if options.balanced_scores:
            weight.index_copy_(0, positive, box_weights)
        if len(ignored):
            weight.index_fill_(0, torch.as_tensor(ignored, device=table.device), 0)
        weight = weight * (logits.sigmoid() - wanted).square() * self.class_weights(wanted)
        errors = F.binary_cross_entropy_with_logits(logits, wanted, reduction="none")
        positives = max(len(index), 8 * len(targets))
        return {
            "score": self.score_loss_weight * (weight * errors).sum() / positives,
            "box": (box_weights * box_loss).sum() / positives,
        }

    def find_boxes(self, prediction: Prediction, threshold: float) -> list[Detections]:
        number, table = _likely_candidates(prediction, threshold)
        candidates, found = self._candidates(prediction.grid), []
        bounds = number.searchsorted(np.arange(prediction.frames + 1) * candidates)
        for first, end in pairwise(bounds):
            best = first + np.argsort(-table[first:end, 0], kind="stable")[:_MAX_CANDIDATES]
            index, scores = number[best] % candidates, 1 / (1 + np.exp(-table[best, 0]))
            found.append(self.coder.decode(prediction.grid, index, table[best, 1:], scores))
        return found

    def _candidates(self, grid: Grid) -> int:
        height, width = map_shape(grid, self.stride)
        return height * width * self.coder.per_cell


def _likely_candidates(prediction: Prediction, threshold: float) -> tuple[NDArray, NDArray]:
    """The indices [n] and the outputs [n, 1 + code] of the candidates above `threshold`."""
    values, number = prediction.values.detach().flatten(0, -2), prediction.cell
    if number is None:  # too many to copy them all to the host
        (index,) = torch.nonzero(values[:, 0].sigmoid() > threshold, as_tuple=True)
        table = torch.cat([index[:, None].double(), values[index].double()], dim=1).cpu().numpy()
        number, table = table[:, 0].astype(int), table[:, 1:]
        keep = np.ones(len(table), bool)
    else:
        values = values.cpu()
        table, keep = values.double().numpy(), (values[:, 0].sigmoid() > threshold).numpy()
    keep &= np.isfinite(table).all(axis=1)
    return number[keep], table[keep]


def _cells_near(grid: Grid, stride: int, boxes: NDArray) -> NDArray:
    near = np.zeros(map_shape(grid, stride), bool)
    cell_m = stride * grid.voxel_m
    for centre in boxes[:, :2] - grid.range_m[:2]:
        low, high = (((centre + side * _REACH_M) / cell_m).astype(int).clip(0) for side in (-1, 1))
        near[low[1] : high[1] + 1, low[0] : high[0] + 1] = True
    return np.flatnonzero(near)
