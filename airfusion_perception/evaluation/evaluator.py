"""Operating points, and one frame under all of them. The frame is read and encoded once."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np
import torch
from numpy.typing import NDArray

from airfusion_perception.alignment.helper import EARLIER_SCANS
from airfusion_perception.alignment.settings import Corrections
from airfusion_perception.common.devices import one_thread
from airfusion_perception.common.errors import DamagedFileError
from airfusion_perception.common.prefetch import prefetch
from airfusion_perception.common.progress import progress
from airfusion_perception.common.seeds import Seed, seed_of
from airfusion_perception.data.dataset import Dataset, HelperErrors
from airfusion_perception.data.frames import Frame
from airfusion_perception.data.index import FrameKey
from airfusion_perception.data.pillars import Pillars, Voxeliser, voxelise
from airfusion_perception.evaluation.correcting import Answer, QueryPhase
from airfusion_perception.evaluation.pipeline import Perception, perceive
from airfusion_perception.evaluation.sensing import sense
from airfusion_perception.link.settings import Radio
from airfusion_perception.model.base import CooperativeModel
from airfusion_perception.model.precision import default_precision
from airfusion_perception.radio.channels.base import Site

View = tuple[HelperErrors, int | None]  # what the helpers' data depends on: errors, and their seed
ScoreAt = Literal["capture", "delivery"]  # the truth when the ego scanned, or when the link is done
_UNCORRECTED = Corrections()


@dataclass(frozen=True)
class OperatingPoint:
    """One set of conditions under which a frame is scored: a row of a sweep, with one seed."""

    radio: Radio
    seed: int
    max_agents: int  # the ego and its helpers
    errors: HelperErrors
    variant: str = ""
    truth_agents: int | None = None  # whose labels are the ground truth; by default `max_agents`
    correct: Corrections = _UNCORRECTED
    score_at: ScoreAt = "capture"

    @property
    def view(self) -> View:
        return self.errors, None if self.errors == HelperErrors() else self.seed

    @property
    def agents_read(self) -> int:
        return max(self.max_agents, self.truth_agents or 0)

    def alone(self) -> "OperatingPoint":
        """The same with no help, which a picture shows beside it."""
        return replace(self, radio=self.radio.replace(scheme="ego_only"))


@dataclass(frozen=True)
class LoadedFrame:
    """A frame read from disk and cut into pillars, once for each set of helper errors."""

    key: FrameKey
    views: dict[View, tuple[Frame, Pillars]]  # empty if the ego is unreadable
    skipped: tuple[DamagedFileError, ...]


@dataclass(frozen=True)
class FrameResult:
    """One frame at one operating point, beside its ground truth."""

    frame: Frame  # with the poses and clouds that its helpers sent from
    perception: Perception  # its detections keep to the range of the ground truth
    truth: NDArray  # boxes [N, 7]
    truth_dropped: int  # labelled boxes that are out of range


def frame_seed(seed: int | None, key: FrameKey) -> Seed:
    return seed_of(seed, key.scenario, key.instant, key.ego)


@dataclass(frozen=True)
class Evaluator:
    """Takes the frames of a data set through a model, at any number of operating points."""

    model: CooperativeModel
    dataset: Dataset
    voxeliser: Voxeliser = voxelise
    merge_clouds: bool = False  # all points count as the ego's, with no link
    ever_occupied: NDArray | None = None  # the cells in use anywhere in the data set

    def load(self, key: FrameKey, points: Sequence[OperatingPoint]) -> LoadedFrame:
        """The part that needs no torch, and can run in a thread."""
        config, views = self.model.config, {}
        skipped: dict[str, DamagedFileError] = {}
        for errors, seed in dict.fromkeys(point.view for point in points):
            tracked = any(p.correct.delay for p in points if p.view == (errors, seed))
            reading = self.dataset.read(key, frame_seed(seed, key), errors, EARLIER_SCANS * tracked)
            skipped |= {error.path: error for error in reading.skipped}
            if frame := reading.frame:
                pillars = config.pillars(frame.agents, None, self.voxeliser, self.merge_clouds)
                views[errors, seed] = frame, pillars
        return LoadedFrame(key, views, tuple(skipped.values()))

    def stream(
        self, keys: Sequence[FrameKey], points: Sequence[OperatingPoint], workers: int
    ) -> Iterator[LoadedFrame]:
        """The frames in their order, loaded ahead by so many threads."""
        return prefetch(partial(self.load, points=points), keys, workers)

    def with_occupancy(
        self, keys: Sequence[FrameKey], points: Sequence[OperatingPoint], workers: int
    ) -> "Evaluator":
        """With the paper's waiver mask for these frames, which takes a pass of its own."""
        used = np.zeros(self.model.config.grid.cells, bool)
        frames = self.stream(keys, points, workers)
        for loaded in progress(frames, "Waiver mask", len(keys), unit="frame"):
            for _, pillars in loaded.views.values():
                used[pillars.cell] = True
        return replace(self, ever_occupied=np.flatnonzero(used))

    @torch.inference_mode()
    def run(self, loaded: LoadedFrame, points: Sequence[OperatingPoint]) -> Iterator[FrameResult]:
        """The frame's result at each point, in their order."""
        with self._computing():
            sensed = {view: self._sense(*read, view[0]) for view, read in loaded.views.items()}
        without_radio: dict[object, FrameResult] = {}  # the same at every power and seed
        for point in points:
            scheme = point.radio.protocol
            same = point.view, point.max_agents, point.truth_agents, point.correct, scheme
            with self._computing():
                result = without_radio.get(same) or self._run_point(sensed[point.view], point)
            if scheme.family == "no radio":
                without_radio[same] = result
            yield result

    @contextmanager
    def _computing(self) -> Iterator[None]:
        # A sparse model's products are too small to share. Idle threads would only spin, and take
        # the cores from those that load.
        with default_precision(), one_thread() if self.model.single_threaded else nullcontext():
            yield

    def _sense(self, frame: Frame, pillars: Pillars, errors: HelperErrors) -> QueryPhase:
        settings = self.dataset.settings
        agents = sense(self.model, frame, pillars, settings.truth_range_m)
        agents = replace(agents, ever_occupied=self.ever_occupied)
        return QueryPhase(self.model, self.voxeliser, settings, frame, agents, errors)

    def _run_point(self, sensed: QueryPhase, point: OperatingPoint) -> FrameResult:
        labelled, scheme = sensed.frame.first(point.agents_read), point.radio.protocol
        site = Site(labelled.first(point.max_agents).positions(), labelled.vehicles()[1])
        seed = frame_seed(point.seed, labelled.key)
        medium = point.radio.medium(site, seed, self.model.scores_voxels)
        answer = Answer(sensed.frame, sensed.agents)
        if point.correct.active and scheme.sends != "nothing":
            paid_on = None if scheme.family == "no radio" else medium
            answer = sensed.play(point.correct, point.max_agents, paid_on)
        seen = perceive(self.model, answer.agents.first(point.max_agents), point.radio, medium)
        report = replace(seen.report, left_out=tuple(sorted(seen.report.left_out + answer.silent)))

        if point.score_at == "delivery":
            labelled = self.dataset.later(labelled, medium.ledger.total_ms)
        frame, limits = answer.frame.first(point.max_agents), self.dataset.settings.truth_range_m
        found = seen.detections.take(frame.in_range(seen.detections.boxes, limits))
        seen = replace(seen, detections=found, report=report)
        return FrameResult(frame, seen, *labelled.ground_truth(limits))
