"""Which candidates of a head answer for which box."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.geometry.boxes import box_coordinates, footprints
from airfusion_perception.geometry.grid import Grid
from airfusion_perception.model.heads import AnchorHead, DenseHead, head_shape

POSITIVE_IOU, NEGATIVE_IOU = 0.6, 0.45
_REACH_M = 4.5  # no candidate farther from a box's centre, along an axis, belongs to it


@dataclass(frozen=True)
class Targets:
    index: NDArray  # [P], the positive candidates
    codes: NDArray  # [P, code]
    ignored: NDArray  # candidates that are neither positive nor negative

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
        return Targets(index[index >= 0], self.codes[index >= 0], ignored[ignored >= 0])


def make_targets(head: DenseHead | AnchorHead, grid: Grid, boxes: NDArray) -> Targets:
    cells = _cells_near(grid, head.stride, boxes)
    if len(cells) == 0:
        return Targets(cells, head.encode(grid, cells, boxes[:0]), cells)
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
    return Targets(
        index[positive], head.encode(grid, index[positive], boxes[owner[positive]]), ignored
    )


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
