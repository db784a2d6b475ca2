"""What the runs that evaluate have in common: the model, the ranks, the folder and the pass."""

import logging
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from airfusion_perception.common.ranks import Ranks, join_ranks
from airfusion_perception.data.index import FrameKey
from airfusion_perception.data.pillars import Voxeliser
from airfusion_perception.evaluation.evaluator import Evaluator, OperatingPoint
from airfusion_perception.evaluation.matches import require_frames
from airfusion_perception.evaluation.runner import Run, Totals
from airfusion_perception.evaluation.warnings import run_warnings
from airfusion_perception.model.base import CooperativeModel
from airfusion_perception.runs.config import Invocation
from airfusion_perception.runs.radio_checks import check_radios
from airfusion_perception.runs.resources import NOTHING_OPENED, Opened, choose_voxeliser
from airfusion_perception.runs.run_folder import run_folder
from airfusion_perception.runs.schema import Eval, Inference

log = logging.getLogger(__name__)
_PRODUCTS = ("journal", "frames", "figures")


@dataclass(frozen=True)
class Job:
    """A run that has its model and holds its folder."""

    settings: Inference
    points: Sequence[OperatingPoint]
    opened: Opened
    model: CooperativeModel
    voxeliser: Voxeliser
    ranks: Ranks
    folder: Path
    warnings: list[str]

    def warn(self, warnings: Sequence[str]) -> None:
        """Print these on one rank, and keep them for the result files."""
        self.warnings.extend(warnings)
        for warning in warnings if self.ranks.leads else ():
            log.warning(warning)

    def evaluator(self) -> tuple[Evaluator, Sequence[FrameKey]]:
        """On a data set that reads enough agents for all points, and the frames to take."""
        source = self.settings.dataset.replace(max_agents=max(p.agents_read for p in self.points))
        dataset, keys = self.opened.frames(source)
        return Evaluator(self.model, dataset, self.voxeliser), keys[: self.settings.frames]

    def run(self, settings: Eval, shown: int = 0) -> Run:
        """Take every frame through the points."""
        evaluator, keys = self.evaluator()
        run = Run(evaluator, keys, self.points, self.folder, settings.pictures, shown)
        if self.ranks.leads:
            self.warn(run_warnings(evaluator, keys, self.points))
        run.work(self.ranks, settings.workers)
        return run

    def conclude(self, totals: Totals) -> None:
        """Say what was guessed in the frames, or fail if none could be read."""
        require_frames(totals.tallies[0].frames, totals.skipped)
        for warning in totals.warnings:
            log.warning(warning)


@contextmanager
def start_job(
    call: Invocation,
    settings: Inference,
    points: Sequence[OperatingPoint],
    products: Sequence[str],
    opened: Opened = NOTHING_OPENED,
) -> Iterator[Job]:
    """All that can be refused is checked before a folder is made.

    A Python call with no `output_dir` works alone, in a folder that is removed afterwards.
    """
    placed = opened.for_inference(settings)
    warnings = check_radios(call, placed.model, [point.radio for point in points])
    voxeliser = choose_voxeliser(settings)
    if opened.selection or not settings.dataset.simulation:
        opened.frames(settings.dataset)
    with ExitStack() as stack:
        if call.from_python and not settings.output_dir:
            ranks, folder = Ranks(), Path(stack.enter_context(tempfile.TemporaryDirectory()))
        else:
            ranks = stack.enter_context(join_ranks(placed.model.device))
            folder = stack.enter_context(
                run_folder(call, settings, (*products, *_PRODUCTS), ranks, placed, opened)
            )
        job = Job(settings, points, opened, placed.model, voxeliser, ranks, folder, [])
        job.warn(warnings)
        yield job
