"""What all runs that evaluate have in common: the models, the ranks, the folder and the pass."""

import hashlib
import logging
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from airfusion_perception.common.ranks import Ranks, join_ranks
from airfusion_perception.data.index import FrameKey
from airfusion_perception.data.pillars import Voxeliser
from airfusion_perception.evaluation.inference.evaluator import (
    Evaluator,
    OperatingPoint,
    require_splittable,
)
from airfusion_perception.evaluation.inference.warnings import run_warnings
from airfusion_perception.evaluation.metrics.matches import require_frames
from airfusion_perception.evaluation.running.runner import Run, Totals
from airfusion_perception.model.base import CooperativeModel
from airfusion_perception.model.checkpoint import read_checkpoint
from airfusion_perception.runs.config import Invocation
from airfusion_perception.runs.models import Placed, find_checkpoint, settings_for
from airfusion_perception.runs.radio_checks import check_radios, refusal
from airfusion_perception.runs.resources import NOTHING_OPENED, Opened, choose_voxeliser
from airfusion_perception.runs.run_folder import run_folder
from airfusion_perception.runs.schema import Eval, Inference

log = logging.getLogger(__name__)
_PRODUCTS = ("journal", "frames", "figures")


@dataclass(frozen=True)
class Job:
    """A run that has its models and holds its folder."""

    settings: Inference
    points: Sequence[OperatingPoint]
    opened: Opened
    models: Mapping[str, CooperativeModel]  # by `OperatingPoint.checkpoint`
    voxeliser: Voxeliser
    ranks: Ranks
    folder: Path
    warnings: list[str]

    def warn(self, warnings: Sequence[str]) -> None:
        """Print these on one rank, and keep them for the result files."""
        self.warnings.extend(warnings)
        for warning in warnings if self.ranks.leads else ():
            log.warning(warning)

    def evaluators(self) -> tuple[dict[str, Evaluator], Sequence[FrameKey]]:
        """An evaluator for each model, on a data set that reads enough agents, and the frames."""
        source = self.settings.dataset.replace(max_agents=max(p.agents_read for p in self.points))
        dataset, keys = self.opened.frames(source)
        made = {name: Evaluator(own, dataset, self.voxeliser) for name, own in self.models.items()}
        return made, keys[: self.settings.frames]

    def run(self, settings: Eval, shown: int = 0, references: Sequence[OperatingPoint] = ()) -> Run:
        """Take every frame through the points, and then through the `references`.

        The detections and the pictures of point number `shown` are kept.
        """
        evaluators, keys = self.evaluators()
        if self.ranks.leads:
            found = {name: run_warnings(own, keys, self.points) for name, own in evaluators.items()}
            self.warn(_merged(found))
        points = [*self.points, *references]
        run = Run(evaluators, keys, points, self.folder, settings.pictures, shown)
        run.work(self.ranks, settings.workers)
        return run

    def conclude(self, totals: Totals) -> None:
        """Print the warnings about the frames' data, or fail if no frame could be read."""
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
    """Open the models, check the settings, and only then claim the output folder.

    A Python call with no `output_dir` works alone, in a folder that is removed afterwards.
    """
    all_placed = _open_models(settings, [point.checkpoint for point in points], opened)
    models = {name: own.model for name, own in all_placed.items()}
    points, warnings = _runnable(points, models)
    placed, found = _as_one(list(all_placed.values())), {}
    for name, own in all_placed.items():
        radios = [point.radio for point in points if point.checkpoint == name]
        found[name] = check_radios(call, own.model, radios)
        warnings += own.warnings
    warnings += _merged(found)
    for model in models.values():
        require_splittable(model, points)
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
        job = Job(settings, points, opened, models, voxeliser, ranks, folder, [])
        job.warn(warnings)
        yield job


def _open_models(settings: Inference, names: Sequence[str], opened: Opened) -> dict[str, Placed]:
    """The model for each name. An empty name stands for the setting `checkpoint`.

    Among several checkpoints, `model=` applies to those that were trained with a user's class.
    """
    if not any(names):
        return {"": opened.for_inference(settings)}
    paths = {name: find_checkpoint(name) for name in names}
    named = [
        name
        for name, path in paths.items()
        if settings.model and path.is_file() and read_checkpoint(path).config.classes()
    ]
    return {
        name: opened.for_inference(
            settings_for(settings, name).replace(
                model=settings.model if name in (named or paths) else None
            )
        )
        for name in paths
    }


def _runnable(
    points: Sequence[OperatingPoint], models: Mapping[str, CooperativeModel]
) -> tuple[list[OperatingPoint], list[str]]:
    """Among several models, drop the points that one cannot run, with a warning for each reason.

    A model that can run none of its points keeps them, and is then refused.
    """
    reasons = [refusal(models[point.checkpoint], point.radio) for point in points]
    able = {point.checkpoint for point, reason in zip(points, reasons, strict=True) if not reason}
    kept, warnings = [], []
    for point, reason in zip(points, reasons, strict=True):
        if reason and len(models) > 1 and point.checkpoint in able:
            warnings.append(f"checkpoint={point.checkpoint} has no rows for this case: {reason}")
        else:
            kept.append(point)
    return kept, list(dict.fromkeys(warnings))


def _as_one(models: Sequence[Placed]) -> Placed:
    """The first model with a checksum of all weights, so that a change in any prevents resuming."""
    if len(models) == 1:
        return models[0]
    sums = ascii([own.sha256 for own in models])
    return Placed(models[0].model, hashlib.sha256(sums.encode()).hexdigest())


def _merged(warnings: Mapping[str, list[str]]) -> list[str]:
    """Each model's warnings. One that does not hold for all models names its checkpoint."""
    merged = (
        text if all(text in other for other in warnings.values()) else f"checkpoint={name}: {text}"
        for name, own in warnings.items()
        for text in own
    )
    return list(dict.fromkeys(merged))
