"""Which pooling keeps an early-fusion model closest to its own output on merged clouds.

Run: airfusion train experiment=train_early_fusion output_dir=outputs/early
     python -m benchmarks.pooling outputs/early [settings of eval]
"""

import sys
from collections.abc import Iterator
from dataclasses import replace

from airfusion_perception.cli.config import Invocation
from airfusion_perception.cli.resources import open_checkpoint, open_dataset
from airfusion_perception.cli.schema import Eval
from airfusion_perception.evaluation.evaluator import Evaluator, FrameResult, OperatingPoint
from airfusion_perception.evaluation.metrics import Tally, make_record

POOLINGS = ("max", "count_mean", "mean", "sqrt", "geometric")
CONFIDENT = 0.4  # early fusion's boxes above this score are the reference


def results(evaluator: Evaluator, points: list[OperatingPoint]) -> Iterator[list[FrameResult]]:
    return (
        list(evaluator.run(evaluator.load(key, points), points)) for key in evaluator.dataset.keys
    )


def main(checkpoint: str, *overrides: str) -> None:
    settings = Invocation("eval", overrides).settings(Eval)
    evaluator = Evaluator(
        open_checkpoint(checkpoint).for_inference(), open_dataset(settings.dataset)
    )
    base = settings.point()
    points = [
        replace(
            base,
            radio=base.radio.replace(scheme=scheme, link=base.radio.link.replace(pooling=pooling)),
        )
        for scheme in ("perfect", settings.scheme)
        for pooling in POOLINGS
    ]
    names = ["early fusion", *(f"{p.radio.scheme} {p.radio.link.pooling}" for p in points)]
    tallies = {name: (Tally(), Tally()) for name in names}
    merged = results(replace(evaluator, merge_clouds=True), points[:1])
    for (early,), pooled in zip(merged, results(evaluator, points), strict=True):
        reference = early.perception.detections.boxes[
            early.perception.detections.scores > CONFIDENT
        ]
        for (true, own), result in zip(tallies.values(), [early, *pooled], strict=True):
            true.add(make_record(result))
            own.add(make_record(replace(result, truth=reference)))
    print("AP@0.7 against the ground truth, and against early fusion's own boxes")
    for name, pair in tallies.items():
        print(f"{name:<22}", *(f"{tally.metrics()['ap']['0.7']:.3f}" for tally in pair))


if __name__ == "__main__":
    main(*sys.argv[1:])
