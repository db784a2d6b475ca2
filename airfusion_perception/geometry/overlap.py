"""The IoU of rotated boxes, in the bird's-eye view and in 3D, and non-maximum suppression."""

import numpy as np
import shapely
from numpy.typing import NDArray

from airfusion_perception.geometry.boxes import footprints


def iou_matrix(first: NDArray, second: NDArray) -> NDArray:
    """The bird's-eye IoU [N, M] of boxes [N, 7] and [M, 7]. One of zero area overlaps nothing."""
    iou = np.zeros((len(first), len(second)))
    rows, columns = np.nonzero(_may_touch(first, second))
    iou[rows, columns] = _pair_iou(first[rows], second[columns])
    return iou


def iou_3d_matrix(first: NDArray, second: NDArray, birds_eye: NDArray) -> NDArray:
    """The IoU [N, M] of the volumes of upright boxes, given their `iou_matrix` as `birds_eye`."""
    a, b = first[:, None], second[None]
    area_a, area_b = a[..., 3] * a[..., 4], b[..., 3] * b[..., 4]
    shared_area = birds_eye * (area_a + area_b) / (1 + birds_eye)
    top = np.minimum(a[..., 2] + a[..., 5] / 2, b[..., 2] + b[..., 5] / 2)
    bottom = np.maximum(a[..., 2] - a[..., 5] / 2, b[..., 2] - b[..., 5] / 2)
    shared = shared_area * (top - bottom).clip(0)
    union = area_a * a[..., 5] + area_b * b[..., 5] - shared
    return np.divide(shared, union, out=np.zeros(shared.shape), where=shared > 0)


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
