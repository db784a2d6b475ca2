"""Evaluates a frame at several operating points, for which it is read and encoded only once."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Literal

import numpy as np
import torch
from numpy.typing import NDArray

from airfusion_perception.alignment.helper import EARLIER_SCANS
from airfusion_perception.alignment.settings import Corrections
from airfusion_perception.common.devices import one_thread
from airfusion_perception.common.errors import DamagedFileError, InputError
from airfusion_perception.common.prefetch import prefetch
from airfusion_perception.common.progress import progress
from airfusion_perception.common.seeds import Seed, seed_of
from airfusion_perception.data.dataset import Dataset, HelperErrors
from airfusion_perception.data.frames import Frame
from airfusion_perception.data.index import FrameKey
from airfusion_perception.data.pillars import Pillars, Voxeliser, voxelise
from airfusion_perception.evaluation.inference.correcting import Answer, QueryPhase
from airfusion_perception.evaluation.inference.pipeline import (
    Delivery,
    EndToEndModel,
    Perceiver,
    Perception,
    deliver,
    detect_all,
)
from airfusion_perception.evaluation.inference.sensing import sense
from airfusion_perception.geometry.grid import Range
from airfusion_perception.link.settings import Radio
from airfusion_perception.model.base import CooperativeModel
from airfusion_perception.model.precision import default_precision
from airfusion_perception.radio.channels.base import Site

View = tuple[HelperErrors, int | None]  # what the helpers' data depends on: errors, and their seed
ScoreAt = Literal["capture", "delivery"]  # the truth when the ego scanned, or when the link is done
_Sensed = QueryPhase | Perceiver  # a frame after the work that all points share
_UNCORRECTED = Corrections()
# How many points go through the ego's network together. Dense maps gain nothing by it on a CPU.
_SPARSE_BATCH, _GPU_BATCH = 32, 8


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
    checkpoint: str = ""  # which model, if a sweep has several

    @property
    def view(self) -> View:
        return self.errors, None if self.errors == HelperErrors() else self.seed

    @property
    def agents_read(self) -> int:
        return max(self.max_agents, self.truth_agents or 0)

    def alone(self) -> "OperatingPoint":
        """The same point for the ego without any help."""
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
    perception: Perception  # with only the detections in the range that is scored
    truth: NDArray  # boxes [N, 7]
    truth_dropped: int  # labelled boxes that are out of range


@dataclass(frozen=True)
class _Scene:
    """What the points with the same agents share: the geometry and the ground truth."""

    labelled: Frame  # with the agents whose labels count
    agents: int  # that take part
    range_m: Range

    @cached_property
    def site(self) -> Site:
        return Site(self.labelled.first(self.agents).positions(), self.labelled.vehicles()[1])

    @cached_property
    def truth(self) -> tuple[NDArray, int]:
        return self.labelled.ground_truth(self.range_m)


def require_splittable(model: CooperativeModel, points: Sequence[OperatingPoint]) -> None:
    """Raise an `InputError` if a point has corrections, for which the model has no place."""
    if isinstance(model, EndToEndModel) and any(point.correct.active for point in points):
        raise InputError("The correct.* settings do not work with backend=opencood.")


def frame_seed(seed: int | None, key: FrameKey) -> Seed:
    """The seed of a frame's channels and noise. It does not depend on any other frame."""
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
        """Read a frame for these points. This needs no torch, and can run in a thread.

        If the helpers send nothing at any of them, only the ego's cloud is cut into pillars.
        """
        config, views = self.model.config, {}
        skipped: dict[str, DamagedFileError] = {}
        for errors, seed in dict.fromkeys(point.view for point in points):
            own = [point for point in points if point.view == (errors, seed)]
            tracked = any(point.correct.delay for point in own)
            helped = self.merge_clouds or any(p.radio.protocol.sends != "nothing" for p in own)
            reading = self.dataset.read(key, frame_seed(seed, key), errors, EARLIER_SCANS * tracked)
            skipped |= {error.path: error for error in reading.skipped}
            if frame := reading.frame:
                agents = frame.agents if helped else frame.agents[:1]
                pillars = config.pillars(agents, None, self.voxeliser, self.merge_clouds)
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
        """A copy that knows the cells occupied in any of these frames: the paper's waiver mask."""
        used = np.empty(0, int)
        frames = self.stream(keys, points, workers)
        for loaded in progress(frames, "Waiver mask", len(keys), unit="frame"):
            for _, pillars in loaded.views.values():
                with self._computing(), torch.inference_mode():
                    used = np.union1d(used, self.model.occupied_cells(pillars))
        return replace(self, ever_occupied=used)

    @torch.inference_mode()
    def run(self, loaded: LoadedFrame, points: Sequence[OperatingPoint]) -> Iterator[FrameResult]:
        """The frame's result at each point, in their order."""
        with self._computing():
            sensed = {view: self._sense(*read, view[0]) for view, read in loaded.views.items()}
        limits = self.dataset.settings.truth_range_m
        scenes = {
            (p.view, p.max_agents, p.agents_read): _Scene(
                loaded.views[p.view][0].first(p.agents_read), p.max_agents, limits
            )
            for p in points
        }
        on_gpu = self.model.device.type != "cpu"
        size = _SPARSE_BATCH if self.model.single_threaded else _GPU_BATCH if on_gpu else 1
        results: dict[object, FrameResult] = {}
        for start in range(0, len(points), size):
            batch = [
                (_identity(p, n), p) for n, p in enumerate(points[start : start + size], start)
            ]
            new = {identity: point for identity, point in batch if identity not in results}
            jobs = [
                (p, sensed[p.view], scenes[p.view, p.max_agents, p.agents_read])
                for p in new.values()
            ]
            with self._computing():
                results |= zip(new, self._run_batch(jobs), strict=True)
            for identity, _ in batch:
                yield results.pop(identity) if isinstance(identity, int) else results[identity]

    @contextmanager
    def _computing(self) -> Iterator[None]:
        # A sparse model's matrix products are too small for several threads. Idle ones would spin,
        # and slow down the threads that load frames.
        with default_precision(), one_thread() if self.model.single_threaded else nullcontext():
            yield

    def _sense(self, frame: Frame, pillars: Pillars, errors: HelperErrors) -> _Sensed:
        settings = self.dataset.settings
        if isinstance(self.model, EndToEndModel):
            return self.model.perceiver(frame, pillars, settings.truth_range_m)
        agents = sense(self.model, frame, pillars, settings.truth_range_m)
        agents = replace(agents, ever_occupied=self.ever_occupied)
        return QueryPhase(self.model, self.voxeliser, settings, frame, agents, errors)

    def _run_batch(
        self, jobs: Sequence[tuple[OperatingPoint, _Sensed, _Scene]]
    ) -> Iterator[FrameResult]:
        delivered = [self._deliver(*job) for job in jobs]
        perceptions = detect_all(self.model, [delivery for _, delivery in delivered])
        for (point, _, scene), (frame, _), seen in zip(jobs, delivered, perceptions, strict=True):
            truth = scene.truth
            if point.score_at == "delivery":
                later = self.dataset.later(scene.labelled, seen.report.ledger.total_ms)
                truth = later.ground_truth(scene.range_m)
            found = seen.detections.take(frame.in_range(seen.detections.boxes, scene.range_m))
            yield FrameResult(frame, replace(seen, detections=found), *truth)

    def _deliver(
        self, point: OperatingPoint, sensed: _Sensed, scene: _Scene
    ) -> tuple[Frame, Delivery]:
        """Play the query and the exchange. Returns the frame as its helpers corrected it, too."""
        scheme, seed = point.radio.protocol, frame_seed(point.seed, scene.labelled.key)
        medium = point.radio.medium(scene.site, seed, self.model.scores_voxels)
        if not isinstance(sensed, QueryPhase):
            require_splittable(self.model, [point])
            seen = sensed(point.max_agents, point.radio, medium)
            delivery = Delivery(seen.detections, None, seen.report, seen.grant)
            return scene.labelled.first(point.max_agents), delivery
        answer = Answer(sensed.frame, sensed.agents)
        if point.correct.active and scheme.sends != "nothing":
            paid_on = None if scheme.family == "no radio" else medium
            answer = sensed.play(point.correct, point.max_agents, paid_on)
        delivery = deliver(answer.agents.first(point.max_agents), point.radio, medium)
        left_out = tuple(sorted(delivery.report.left_out + answer.silent))
        delivery = replace(delivery, report=replace(delivery.report, left_out=left_out))
        return answer.frame.first(point.max_agents), delivery


def _identity(point: OperatingPoint, number: int) -> object:
    """Equal for points that have the same result, as those without a radio do at every power."""
    if (scheme := point.radio.protocol).family != "no radio":
        return number
    return point.view, point.max_agents, point.truth_agents, point.correct, scheme
