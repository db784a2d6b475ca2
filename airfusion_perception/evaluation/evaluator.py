"""Operating points, and one frame under all of them. The frame is read and encoded once."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from numpy.typing import NDArray

from airfusion_perception.common.errors import DamagedFileError
from airfusion_perception.common.seeds import Seed, seed_of
from airfusion_perception.data.dataset import Dataset, HelperErrors
from airfusion_perception.data.frames import Frame
from airfusion_perception.data.index import FrameKey
from airfusion_perception.data.pillars import Pillars, Voxeliser, make_pillars, voxelise
from airfusion_perception.evaluation.pipeline import Perception, perceive
from airfusion_perception.evaluation.sensing import sense
from airfusion_perception.fusion.agents import Agents
from airfusion_perception.fusion.link import Radio
from airfusion_perception.model.detector import Detector
from airfusion_perception.radio.channel import Site

View = tuple[HelperErrors, int | None]  # what the helpers' data depends on: errors, and their seed


@dataclass(frozen=True)
class OperatingPoint:
    """One set of conditions under which a frame is scored: a row of a sweep, with one seed."""

    radio: Radio
    seed: int
    max_agents: int  # the ego and its helpers
    errors: HelperErrors
    variant: str = ""
    truth_agents: int | None = None  # whose labels are the ground truth; by default `max_agents`

    @property
    def view(self) -> View:
        return self.errors, None if self.errors == HelperErrors() else self.seed

    @property
    def agents_read(self) -> int:
        return max(self.max_agents, self.truth_agents or 0)


@dataclass(frozen=True)
class LoadedFrame:
    """A frame read from disk and cut into pillars, once for each set of helper errors."""

    key: FrameKey
    views: dict[View, tuple[Frame, Pillars]]  # empty if the ego is unreadable
    skipped: tuple[DamagedFileError, ...]


@dataclass(frozen=True)
class FrameResult:
    """One frame at one operating point, beside its ground truth."""

    frame: Frame
    perception: Perception  # its detections keep to the range of the ground truth
    truth: NDArray  # boxes [N, 7]
    truth_dropped: int  # labelled boxes that are out of range


def frame_seed(seed: int | None, key: FrameKey) -> Seed:
    return seed_of(seed, key.scenario, key.instant, key.ego)


@dataclass(frozen=True)
class Evaluator:
    """Takes the frames of a data set through a model, at any number of operating points."""

    model: Detector
    dataset: Dataset
    voxeliser: Voxeliser = voxelise
    merge_clouds: bool = False  # all points count as the ego's, with no link
    ever_occupied: NDArray | None = None  # the cells in use anywhere in the data set

    def load(self, key: FrameKey, points: Sequence[OperatingPoint]) -> LoadedFrame:
        """The part that needs no torch, and can run in a thread."""
        config, views = self.model.config, {}
        skipped: dict[str, DamagedFileError] = {}
        for errors, seed in dict.fromkeys(point.view for point in points):
            reading = self.dataset.read(key, frame_seed(seed, key), errors)
            skipped |= {error.path: error for error in reading.skipped}
            if frame := reading.frame:
                pillars = make_pillars(
                    frame.agents, config.grid, config.max_points, self.voxeliser, self.merge_clouds
                )
                views[errors, seed] = frame, pillars
        return LoadedFrame(key, views, tuple(skipped.values()))

    @torch.inference_mode()
    def run(self, loaded: LoadedFrame, points: Sequence[OperatingPoint]) -> Iterator[FrameResult]:
        """The frame's result at each point, in their order."""
        range_m = self.dataset.settings.truth_range_m
        sensed = {
            view: replace(sense(self.model, *read, range_m), ever_occupied=self.ever_occupied)
            for view, read in loaded.views.items()
        }
        without_radio: dict[object, FrameResult] = {}  # the same at every power and seed
        for point in points:
            scheme, frame = point.radio.protocol, loaded.views[point.view][0]
            same = point.view, point.max_agents, point.truth_agents, scheme
            if scheme.family != "no radio":
                yield self._run_point(frame, sensed[point.view], point)
                continue
            if same not in without_radio:
                without_radio[same] = self._run_point(frame, sensed[point.view], point)
            yield without_radio[same]

    def _run_point(self, frame: Frame, agents: Agents, point: OperatingPoint) -> FrameResult:
        labelled, frame = frame.first(point.agents_read), frame.first(point.max_agents)
        site = Site(frame.positions(), labelled.vehicles()[1])
        seed = frame_seed(point.seed, frame.key)
        medium = point.radio.medium(site, seed, self.model.scores_voxels)
        seen = perceive(self.model, agents.first(point.max_agents), point.radio, medium)
        limits = self.dataset.settings.truth_range_m
        found = seen.detections.take(frame.in_range(seen.detections.boxes, limits))
        return FrameResult(frame, replace(seen, detections=found), *labelled.ground_truth(limits))
