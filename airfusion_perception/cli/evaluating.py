"""What the commands that evaluate have in common: the model, the ranks, the folder and the pass."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from airfusion_perception.cli.config import Invocation
from airfusion_perception.cli.resources import (
    choose_voxeliser,
    open_checkpoint,
    open_dataset,
    set_up,
)
from airfusion_perception.cli.run_folder import run_folder
from airfusion_perception.cli.schema import Eval, Inference
from airfusion_perception.common.devices import choose_device
from airfusion_perception.common.errors import InputError
from airfusion_perception.common.ranks import Ranks, join_ranks
from airfusion_perception.data.pillars import Voxeliser
from airfusion_perception.evaluation.points import Evaluator, Point
from airfusion_perception.evaluation.runner import Run, Totals
from airfusion_perception.model.detector import Detector

_PRODUCTS = ("journal", "frames", "figures")
_LISTED = 5


@dataclass(frozen=True)
class Job:
    settings: Inference
    points: Sequence[Point]
    model: Detector
    voxeliser: Voxeliser
    ranks: Ranks
    folder: Path

    def evaluator(self) -> Evaluator:
        """On a data set that reads enough agents, and remembers enough frames, for all points."""
        source = self.settings.dataset.replace(
            max_agents=max(point.max_agents for point in self.points),
            delay_ms=max(point.errors.delay_ms for point in self.points),
        )
        return Evaluator(self.model, open_dataset(source), self.voxeliser)

    def run(self, settings: Eval, shown: int = 0) -> Run:
        """Take every frame through the points."""
        evaluator = self.evaluator()
        keys = evaluator.dataset.keys[: settings.frames]
        run = Run(evaluator, keys, self.points, self.folder, settings.pictures, shown)
        run.work(self.ranks, settings.workers)
        return run


@contextmanager
def start_job(
    call: Invocation, settings: Inference, points: Sequence[Point], products: Sequence[str]
) -> Iterator[Job]:
    """All that can be refused is checked before a folder is made."""
    device = choose_device(settings.device)
    model = set_up(open_checkpoint(settings.checkpoint), settings, device)
    for point in points:
        model.check(point.radio)
    voxeliser = choose_voxeliser(settings)
    if not settings.dataset.simulation:
        open_dataset(settings.dataset)
    with (
        join_ranks(device) as ranks,
        run_folder(call, settings, (*products, *_PRODUCTS), ranks, model) as folder,
    ):
        yield Job(settings, points, model.for_inference(), voxeliser, ranks, folder)


def report_skipped(totals: Totals) -> None:
    """Count what was left out. A run in which that is everything has failed."""
    if totals.tallies[0].frames == 0:
        first = totals.skipped[0]
        raise InputError(f"No frame has a readable ego. {first['path']}: {first['reason']}.")
    if totals.skipped:
        print(f"Skipped {len(totals.skipped)} file(s) and {totals.frames_skipped} whole frame(s):")
        for item in totals.skipped[:_LISTED]:
            print(f"  {item['path']}: {item['reason']}")
        if len(totals.skipped) > _LISTED:
            print("  The result files list the rest.")
