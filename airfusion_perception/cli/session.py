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
from airfusion_perception.cli.schema import Eval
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
class Session:
    settings: Eval
    model: Detector
    voxeliser: Voxeliser
    ranks: Ranks
    folder: Path

    def evaluator(self, points: Sequence[Point]) -> Evaluator:
        """On a data set that reads enough agents, and remembers enough frames, for all points."""
        source = self.settings.dataset.replace(
            max_agents=max(point.max_agents for point in points),
            delay_ms=max(point.errors.delay_ms for point in points),
        )
        return Evaluator(self.model, open_dataset(source), self.voxeliser)

    def run(self, points: Sequence[Point], shown: int = 0) -> Run:
        """Take every frame through `points`."""
        evaluator, settings = self.evaluator(points), self.settings
        run = Run(
            evaluator,
            evaluator.dataset.keys[: settings.frames],
            points,
            self.folder,
            settings.pictures,
            shown,
        )
        run.work(self.ranks, settings.workers)
        return run


@contextmanager
def open_session(call: Invocation, settings: Eval, products: Sequence[str]) -> Iterator[Session]:
    """All that can be refused is checked before a folder is made."""
    settings.point()
    device = choose_device(settings.device)
    model = set_up(open_checkpoint(settings.checkpoint), settings, device)
    voxeliser = choose_voxeliser(settings)
    if not settings.dataset.simulation:
        open_dataset(settings.dataset)
    with (
        join_ranks(device) as ranks,
        run_folder(call, settings, (*products, *_PRODUCTS), ranks, model) as folder,
    ):
        yield Session(settings, model.for_inference(), voxeliser, ranks, folder)


def report_skipped(totals: Totals) -> None:
    """Count what was left out. A run in which that is everything has failed."""
    if totals.tallies[0].frames == 0:
        first = totals.skipped[0]
        raise InputError(f"No frame has a readable ego. {first['path']}: {first['reason']}.")
    if totals.skipped:
        print(
            f"Skipped {len(totals.skipped)} file(s), and with them {totals.frames_skipped} whole frame(s):"
        )
        for item in totals.skipped[:_LISTED]:
            print(f"  {item['path']}: {item['reason']}")
        if len(totals.skipped) > _LISTED:
            print("  The result files list the rest.")
