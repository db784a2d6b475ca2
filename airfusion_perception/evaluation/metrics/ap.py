"""Average precision: all-point interpolated, on bird's-eye IoU, matched greedily in each frame."""

import numpy as np
from numpy.typing import NDArray

IOU_THRESHOLDS = (0.3, 0.5, 0.7)


def match(iou: NDArray, threshold: float) -> NDArray:
    """Each detection's true box, or -1, from `iou` [detections, boxes] in order of score."""
    taken = np.full(len(iou), -1)
    eligible = iou >= threshold
    if eligible.size == 0:
        return taken
    # Only a detection that shares a box with another depends on the order.
    contested = eligible[:, eligible.sum(axis=0) > 1].any(axis=1)
    alone = eligible.any(axis=1) & ~contested
    taken[alone] = iou[alone].argmax(axis=1)
    free = np.ones(iou.shape[1], bool)
    for row in np.flatnonzero(contested):
        best = (iou[row] * free).argmax()
        if free[best] and eligible[row, best]:
            taken[row], free[best] = best, False
    return taken


def precision_recall(hits: NDArray, boxes: int) -> tuple[NDArray, NDArray]:
    """The interpolated precision and the recall after each detection, in the order given."""
    found = np.cumsum(hits)
    precision = found / np.arange(1, len(hits) + 1)
    return np.maximum.accumulate(precision[::-1])[::-1], found / boxes


def average_precision(hits: NDArray, boxes: int) -> float | None:
    """The AP of `hits` [N] in the order given, against so many true `boxes`. None without any."""
    if boxes == 0:
        return None
    return float(precision_recall(hits, boxes)[0][hits].sum() / boxes)
