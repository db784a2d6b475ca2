"""Bird's-eye IoU of rotated boxes, and non-maximum suppression."""

import numpy as np
import shapely
from numpy.typing import NDArray

from airfusion_perception.geometry.boxes import footprints


def iou_matrix(first: NDArray, second: NDArray) -> NDArray:
    """IoU of every pair, [N, M]. A box of zero area overlaps nothing."""
    iou = np.zeros((len(first), len(second)))
    rows, columns = np.nonzero(_may_touch(first, second))
    iou[rows, columns] = _pair_iou(first[rows], second[columns])
    return iou


def suppress(boxes: NDArray, scores: NDArray, threshold: float) -> NDArray:
    """Greedy rotated NMS: the indices that stay, best first.

    It works in rounds. A box that no better open box can touch is sure to stay, so each round
    settles all of those at once, and clips only the polygons that plain greedy NMS would.
    """
    order = np.argsort(-scores, kind="stable")
    ranked = boxes[order]
    threatens = np.triu(_may_touch(ranked, ranked), 1)
    undecided = np.ones(len(order), bool)
    kept = np.zeros(len(order), bool)
    while undecided.any():
        winners = np.flatnonzero(undecided & ~threatens[undecided].any(axis=0))
        kept[winners] = True
        undecided[winners] = False
        rows, rivals = np.nonzero(threatens[winners] & undecided)
        undecided[rivals[_pair_iou(ranked[winners[rows]], ranked[rivals]) > threshold]] = False
    return order[kept]


def _may_touch(first: NDArray, second: NDArray) -> NDArray:
    """Whether the axis-aligned hulls meet, [N, M]."""
    a, b = footprints(first), footprints(second)
    a_low, a_high, b_low, b_high = a.min(axis=1), a.max(axis=1), b.min(axis=1), b.max(axis=1)
    along_x, along_y = (
        (a_low[:, None, axis] < b_high[:, axis]) & (b_low[:, axis] < a_high[:, None, axis])
        for axis in (0, 1)
    )
    return along_x & along_y


def _pair_iou(first: NDArray, second: NDArray) -> NDArray:
    areas = first[:, 3] * first[:, 4], second[:, 3] * second[:, 4]
    solid = (areas[0] > 0) & (areas[1] > 0)
    shapes = (shapely.polygons(footprints(boxes[solid])) for boxes in (first, second))
    shared = shapely.area(shapely.intersection(*shapes))
    iou = np.zeros(len(first))
    iou[solid] = shared / ((areas[0] + areas[1])[solid] - shared)
    return iou
