"""What the commands that evaluate have in common: the model, the ranks, the folder and the pass."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from airfusion_perception.cli.config import Invocation
from airfusion_perception.cli.radio_checks import check_radios
from airfusion_perception.cli.resources import (
    choose_voxeliser,
    open_checkpoint,
    open_dataset,
    set_up,
)
from airfusion_perception.cli.run_folder import run_folder
from airfusion_perception.cli.schema import Eval, Inference
from airfusion_perception.cli.tables import print_skipped
from airfusion_perception.common.devices import choose_device
from airfusion_perception.common.errors import InputError
from airfusion_perception.common.ranks import Ranks, join_ranks
from airfusion_perception.data.pillars import Voxeliser
from airfusion_perception.evaluation.evaluator import Evaluator, OperatingPoint
from airfusion_perception.evaluation.runner import Run, Totals
from airfusion_perception.model.detector import Detector

log = logging.getLogger(__name__)
_PRODUCTS = ("journal", "frames", "figures")


@dataclass(frozen=True)
class Job:
    settings: Inference
    points: Sequence[OperatingPoint]
    model: Detector
    voxeliser: Voxeliser
    ranks: Ranks
    folder: Path
    warnings: list[str]

    def warn(self, warnings: Sequence[str]) -> None:
        """Print these on one rank, and keep them for the result files."""
        self.warnings.extend(warnings)
        for warning in warnings if self.ranks.leads else ():
            log.warning(warning)

    def evaluator(self) -> Evaluator:
        """On a data set that reads enough agents for all points."""
        source = self.settings.dataset.replace(max_agents=max(p.agents_read for p in self.points))
        return Evaluator(self.model, open_dataset(source), self.voxeliser)

    def run(self, settings: Eval, shown: int = 0) -> Run:
        """Take every frame through the points."""
        evaluator = self.evaluator()
        keys = evaluator.dataset.keys[: settings.frames]
        run = Run(evaluator, keys, self.points, self.folder, settings.pictures, shown)
        if self.ranks.leads:
            self.warn(run.doubts())
        run.work(self.ranks, settings.workers)
        return run


@contextmanager
def start_job(
    call: Invocation, settings: Inference, points: Sequence[OperatingPoint], products: Sequence[str]
) -> Iterator[Job]:
    """All that can be refused is checked before a folder is made."""
    device = choose_device(settings.device)
    model = set_up(open_checkpoint(settings.checkpoint), settings, device)
    warnings = check_radios(call, model, [point.radio for point in points])
    voxeliser = choose_voxeliser(settings)
    if not settings.dataset.simulation:
        open_dataset(settings.dataset)
    with (
        join_ranks(device) as ranks,
        run_folder(call, settings, (*products, *_PRODUCTS), ranks, model) as folder,
    ):
        job = Job(settings, points, model.for_inference(), voxeliser, ranks, folder, [])
        job.warn(warnings)
        yield job


def print_idealised(points: Sequence[OperatingPoint]) -> None:
    """Say so under a table if its link has what no radio has."""
    gifts = {p.radio.idealised for p in points if p.radio.protocol.family != "no radio"}
    for gift in sorted(gifts - {""}):
        print(f"{'Some rows have' if len(gifts) > 1 else 'This is'} an ideal link, with {gift}.")


def report_skipped(totals: Totals) -> None:
    """Say what was left out or guessed. A run that left out every frame has failed."""
    if totals.tallies[0].frames == 0:
        first = totals.skipped[0]
        raise InputError(f"No frame has a readable ego. {first['path']}: {first['reason']}.")
    for warning in totals.warnings:
        log.warning(warning)
    print_skipped(totals.skipped, totals.frames_skipped)
