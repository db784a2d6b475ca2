"""The validation AP, by which the best checkpoint and its score threshold are chosen."""

from dataclasses import replace

import numpy as np

from airfusion_perception.data.index import FrameKey
from airfusion_perception.evaluation.inference.evaluator import (
    Evaluator,
    FrameResult,
    OperatingPoint,
)
from airfusion_perception.evaluation.metrics.tally import Tally, make_record

_THRESHOLDS = [round(0.1 + 0.05 * n, 2) for n in range(13)]


def validation_ap(
    evaluator: Evaluator, keys: list[FrameKey], points: list[OperatingPoint], choose: bool
) -> tuple[float | None, float]:
    """The mean AP@0.7 over `points`, and the score threshold with which it was measured.

    The AP is None if the frames have no ground truth. With `choose`, the threshold is the one with
    the best mean of both AP conventions. The globally sorted AP alone would always favour the
    lowest threshold, while every false box lowers the frame-by-frame AP.
    """
    model = evaluator.model
    own = model.config.score_threshold
    thresholds = _THRESHOLDS if choose else [own]
    model.config = model.config.replace(score_threshold=thresholds[0])
    tallies = [[Tally() for _ in points] for _ in thresholds]
    for key in keys:
        loaded = evaluator.load(key, points)
        for n, result in enumerate(evaluator.run(loaded, points) if loaded.views else ()):
            for threshold, row in zip(thresholds, tallies, strict=True):
                row[n].add(make_record(_above(result, threshold) if choose else result))
    metrics = [[tally.metrics() for tally in row] for row in tallies]
    if any(each["ap"]["0.7"] is None for each in metrics[0]):
        return None, own
    aps = np.array([[[m["ap"]["0.7"], m["ap_opv2v"]["0.7"]] for m in row] for row in metrics])
    best = int(aps.mean(axis=(1, 2)).argmax())
    return float(aps[best, :, 0].mean()), thresholds[best]


def _above(result: FrameResult, threshold: float) -> FrameResult:
    found = result.perception.detections
    perception = replace(result.perception, detections=found.take(found.scores > threshold))
    return replace(result, perception=perception)
