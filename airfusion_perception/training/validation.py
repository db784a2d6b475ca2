"""The AP by which the best checkpoint is chosen."""

from airfusion_perception.data.index import FrameKey
from airfusion_perception.evaluation.evaluator import Evaluator, OperatingPoint
from airfusion_perception.evaluation.metrics import Tally, make_record


def validation_ap(
    evaluator: Evaluator, keys: list[FrameKey], points: list[OperatingPoint]
) -> float | None:
    """AP@0.7, as the mean over `points`. None if the frames have no ground truth."""
    tallies = [Tally() for _ in points]
    for key in keys:
        loaded = evaluator.load(key, points)
        if loaded.views:
            for tally, result in zip(tallies, evaluator.run(loaded, points), strict=True):
                tally.add(make_record(result))
    values = [tally.metrics()["ap"]["0.7"] for tally in tallies]
    return None if None in values else sum(values) / len(values)
