"""Which candidates of a head answer for which box."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.geometry.boxes import box_coordinates, footprints
from airfusion_perception.geometry.grid import Grid
from airfusion_perception.model.heads import AnchorHead, DenseHead, head_shape

POSITIVE_IOU, NEGATIVE_IOU = 0.6, 0.45
_REACH_M = 4.5  # no candidate farther from a box's centre, along an axis, belongs to it
_USUAL_VOTES = 10  # of a car, on cells of 0.8 m


@dataclass(frozen=True)
class Targets:
    index: NDArray  # [P], the positive candidates
    box: NDArray  # [P], the box that each answers for
    codes: NDArray  # [P, code]
    weights: NDArray  # [P], in the losses
    ignored: NDArray  # candidates that are neither positive nor negative

    def take(self, keep: NDArray) -> "Targets":
        """The positive candidates where the mask `keep` [P] is true."""
        positives = self.index, self.box, self.codes, self.weights
        index, box, codes, weights = (values[keep] for values in positives)
        return Targets(index, box, codes, weights, self.ignored)

    def votes_at(self, cell: NDArray) -> "Targets":
        """Those at these cells. Where a box has few votes, each of them weighs more."""
        votes = self.take(np.isin(self.index, cell))
        return replace(votes, weights=(_USUAL_VOTES / np.bincount(votes.box)[votes.box]) ** 0.6)

    def within(self, head: DenseHead | AnchorHead, whole: Grid, part: Grid) -> "Targets":
        """Of targets on the grid `whole`, those in `part`, numbered as they are there."""
        turns = len(head.settings.yaws_deg) if isinstance(head, AnchorHead) else 1
        corner_m = np.subtract(part.range_m[:2], whole.range_m[:2])
        left, top = np.round(corner_m / (head.stride * whole.voxel_m)).astype(int)
        rows, columns = head_shape(part, head.stride)
        numbers = np.full((*head_shape(whole, head.stride), turns), -1)
        inside = numbers[top : top + rows, left : left + columns]
        inside[:] = np.arange(inside.size).reshape(inside.shape)
        index, ignored = numbers.ravel()[self.index], numbers.ravel()[self.ignored]
        return replace(self, index=index, ignored=ignored[ignored >= 0]).take(index >= 0)


def make_targets(head: DenseHead | AnchorHead, grid: Grid, boxes: NDArray) -> Targets:
    cells = _cells_near(grid, head.stride, boxes)
    if len(cells) == 0:
        return _targets(head, grid, boxes, cells, cells, cells)
    if isinstance(head, DenseHead):
        along, across = box_coordinates(head.places(grid, cells), boxes)
        outside = np.maximum(np.abs(along) / boxes[:, 3], np.abs(across) / boxes[:, 4])
        index, owner, positive, ignored = (
            cells,
            outside.argmin(axis=1),
            outside.min(axis=1) < 0.5,
            cells[:0],
        )
    else:
        turns = len(head.settings.yaws_deg)
        index = (cells[:, None] * turns + np.arange(turns)).ravel()
        iou = _hull_iou(head.anchors(grid, index), boxes)
        owner, positive = iou.argmax(axis=1), iou.max(axis=1) >= POSITIVE_IOU
        positive[iou.argmax(axis=0)[iou.max(axis=0) > 0]] = True  # each box's best anchor
        ignored = index[~positive & (iou.max(axis=1) >= NEGATIVE_IOU)]
    return _targets(head, grid, boxes, index[positive], owner[positive], ignored)


def make_votes(head: DenseHead, grid: Grid, boxes: NDArray, cell: NDArray) -> Targets:
    """For a sparse model: each of the occupied cells that reaches into a box votes for it."""
    cell = np.unique(cell if len(boxes) else cell[:0])
    if len(cell) == 0:
        return _targets(head, grid, boxes, cell, cell, cell)
    along, across = box_coordinates(head.places(grid, cell), boxes)
    outside_m = np.maximum(np.abs(along) - boxes[:, 3] / 2, np.abs(across) - boxes[:, 4] / 2)
    positive = outside_m.min(axis=1) < 0.6 * grid.voxel_m
    return _targets(head, grid, boxes, cell[positive], outside_m[positive].argmin(axis=1), cell[:0])


def _targets(
    head: DenseHead | AnchorHead,
    grid: Grid,
    boxes: NDArray,
    index: NDArray,
    box: NDArray,
    ignored: NDArray,
) -> Targets:
    return Targets(index, box, head.encode(grid, index, boxes[box]), np.ones(len(box)), ignored)


def _cells_near(grid: Grid, stride: int, boxes: NDArray) -> NDArray:
    near = np.zeros(head_shape(grid, stride), bool)
    cell_m = stride * grid.voxel_m
    for centre in boxes[:, :2] - grid.range_m[:2]:
        low, high = (((centre + side * _REACH_M) / cell_m).astype(int).clip(0) for side in (-1, 1))
        near[low[1] : high[1] + 1, low[0] : high[0] + 1] = True
    return np.flatnonzero(near)


def _hull_iou(first: NDArray, second: NDArray) -> NDArray:
    """The IoU of the axis-aligned hulls, by which PointPillars matches anchors."""
    a, b = footprints(first)[:, None], footprints(second)[None]
    shared = (
        (np.minimum(a.max(axis=2), b.max(axis=2)) - np.maximum(a.min(axis=2), b.min(axis=2)))
        .clip(0)
        .prod(axis=2)
    )
    return shared / (np.ptp(a, axis=2).prod(axis=2) + np.ptp(b, axis=2).prod(axis=2) - shared)
