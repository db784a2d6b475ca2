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
from airfusion_perception.evaluation.pipeline import Outcome, perceive
from airfusion_perception.fusion.arrival import Occasion
from airfusion_perception.fusion.link import Radio, Voxels
from airfusion_perception.geometry.boxes import within
from airfusion_perception.model.detector import Detector, as_voxels
from airfusion_perception.radio.channel import Site

View = tuple[HelperErrors, int | None]  # what the helpers' data depends on: errors, and their seed


@dataclass(frozen=True)
class Point:
    radio: Radio
    seed: int
    max_agents: int
    errors: HelperErrors
    variant: str = ""

    @property
    def view(self) -> View:
        return self.errors, None if self.errors == HelperErrors() else self.seed


@dataclass(frozen=True)
class Loaded:
    key: FrameKey
    views: dict[View, tuple[Frame, Pillars]]  # empty if the ego is unreadable
    skipped: tuple[DamagedFileError, ...]


@dataclass(frozen=True)
class Result:
    frame: Frame
    outcome: Outcome  # its detections keep to the range of the ground truth
    truth: NDArray
    truth_dropped: int


def frame_seed(seed: int | None, key: FrameKey) -> Seed:
    return seed_of(seed, key.scenario, int(key.timestamp), key.ego)


@dataclass(frozen=True)
class Evaluator:
    model: Detector
    dataset: Dataset
    voxeliser: Voxeliser = voxelise
    merge_clouds: bool = False
    ever_occupied: NDArray | None = None

    def load(self, key: FrameKey, points: Sequence[Point]) -> Loaded:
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
        return Loaded(key, views, tuple(skipped.values()))

    @torch.inference_mode()
    def run(self, loaded: Loaded, points: Sequence[Point]) -> Iterator[Result]:
        encoded = {
            view: as_voxels(pillars, *self.model.encode(pillars))
            for view, (_, pillars) in loaded.views.items()
        }
        without_radio: dict[object, Result] = {}  # the same at every power and seed
        for point in points:
            radio = point.radio
            same = (
                point.view,
                point.max_agents,
                radio.scheme,
                radio.link.pooling,
                radio.link.weights,
            )
            result = without_radio.get(same) or self._run_point(
                loaded.views[point.view][0], encoded[point.view], point
            )
            if radio.scheme in ("perfect", "ego_only"):
                without_radio[same] = result
            yield result

    def _run_point(self, frame: Frame, voxels: Voxels, point: Point) -> Result:
        frame = frame.first(point.max_agents)
        if voxels.agents > point.max_agents:
            voxels = replace(voxels.take(voxels.agent < point.max_agents), agents=point.max_agents)
        site = Site(frame.positions(), frame.vehicles()[1])
        occasion = Occasion(
            frame_seed(point.seed, frame.key),
            site,
            self.model.config.grid.cells,
            self.ever_occupied,
        )
        outcome = perceive(self.model, voxels, point.radio, occasion)
        limits = self.dataset.settings.truth_range_m
        found = outcome.detections.take(within(outcome.detections.boxes, limits))
        return Result(frame, replace(outcome, detections=found), *frame.ground_truth(limits))
