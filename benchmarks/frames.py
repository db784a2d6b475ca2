"""What the benchmarks share: a frame from file to boxes, and copies of a scene."""

import statistics
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from airfusion_perception.evaluation.inference.evaluator import Evaluator, FrameResult
from airfusion_perception.runs.config import Invocation
from airfusion_perception.runs.models import Checkpoint
from airfusion_perception.runs.resources import open_dataset
from airfusion_perception.runs.schema import Eval


def given_folder(usage: str | None) -> Path:
    """The command's first argument. If that is no folder, the command ends with its `usage`."""
    if len(sys.argv) < 2 or not Path(sys.argv[1]).is_dir():
        sys.exit(f"The first argument has to be a folder.\n\n{usage}")
    return Path(sys.argv[1])


def pipeline(split: Path, *overrides: str) -> Callable[[], Iterator[FrameResult]]:
    """Set up as `airfusion eval` does. Each call then reads all frames afresh and detects."""
    words = ("dataset=opv2v", f"dataset.root={split}", *overrides)
    settings = Invocation("eval", words).settings(Eval)
    model = Checkpoint.open(settings).for_inference(settings).model
    points = [settings.point()]

    def run() -> Iterator[FrameResult]:
        evaluator = Evaluator(model, open_dataset(settings.dataset))
        for loaded in evaluator.stream(evaluator.dataset.keys, points, 1):
            yield from evaluator.run(loaded, points)

    return run


def seconds_a_frame(runs: Sequence[Callable[[], Iterator[object]]], rounds: int = 5) -> list[float]:
    """The median round of each. They take turns, so that a busy spell hits all alike."""

    def once(run: Callable[[], Iterator[object]]) -> float:
        started = time.perf_counter()
        frames = sum(1 for _ in run())
        return (time.perf_counter() - started) / frames

    return [
        statistics.median(times)
        for times in zip(*([once(run) for run in runs] for _ in range(rounds)), strict=True)
    ]


def repeat_scene(scene: Path, copies: int, split: Path) -> Path:
    """A split of links to one scenario. Each has its own path, so each is parsed anew."""
    split.mkdir()
    for number in range(copies):
        (split / f"scene_{number:05d}").symlink_to(scene.absolute())
    return split
