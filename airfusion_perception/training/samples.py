"""Training samples. Each depends on the seed and its number alone, so a run can resume anywhere."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import torch.utils.data
from numpy.typing import NDArray

from airfusion_perception.common.errors import InputError
from airfusion_perception.common.ranks import Ranks
from airfusion_perception.common.seeds import Seed, seed_of
from airfusion_perception.data.dataset import Dataset, HelperErrors
from airfusion_perception.data.frames import Frame
from airfusion_perception.data.index import FrameKey
from airfusion_perception.data.pillars import Pillars, join_pillars
from airfusion_perception.geometry.grid import Grid
from airfusion_perception.geometry.poses import pose_matrix
from airfusion_perception.link.settings import Radio
from airfusion_perception.model.labels import LabelledFrame, Labels, SampleFormat
from airfusion_perception.protocol.planned import Plan
from airfusion_perception.radio.channels.base import Site
from airfusion_perception.training.augment.hiding import helpers_cars, hide
from airfusion_perception.training.augment.pipeline import draw_voxeliser
from airfusion_perception.training.planning import Offer
from airfusion_perception.training.settings import TrainSettings

log = logging.getLogger(__name__)
_FAR_VEHICLES = 8


@dataclass(frozen=True)
class Sample(LabelledFrame):
    """A frame or a crop, with everything that can be prepared before the network has run."""

    radio: Radio
    site: Site
    seed: Seed  # of the channel and the noise
    plan: Plan | None  # the link's plan, if the loader could make it and something arrives


@dataclass(frozen=True)
class Batch:
    """A step's samples, joined by the loader so that the main process need not do it."""

    samples: list[Sample]  # without their points
    pillars: Pillars  # of all samples, with the points

    @classmethod
    def of(cls, samples: Sequence[Sample]) -> "Batch":
        bare = [
            replace(s, pillars=replace(s.pillars, points=s.pillars.points[:0])) for s in samples
        ]
        return cls(bare, join_pillars([sample.pillars for sample in samples]))

    @property
    def seed(self) -> Seed:
        return self.samples[0].seed.child("network")


class Batches(torch.utils.data.Dataset[list[Sample]]):
    """This rank's batch for each step."""

    def __init__(
        self,
        dataset: Dataset,
        keys: list[FrameKey],
        model: SampleFormat,
        radio: Radio,
        settings: TrainSettings,
        seed: int,
        ranks: Ranks,
    ) -> None:
        self.dataset, self.keys, self.model, self.radio = dataset, keys, model, radio
        self.settings, self.seed, self.ranks = settings, seed_of(seed, "training"), ranks
        self._moves_crops = bool(settings.crop_m) and model.crops == "centred"
        self.grid = model.config.grid
        if settings.crop_m and self._moves_crops:
            half, limits = settings.crop_m / 2, self.grid.range_m
            self.grid = self.grid.replace(range_m=(-half, -half, limits[2], half, half, limits[5]))
        self._run_seed = seed
        self._reported: set[str] = set()

    def with_settings(self, settings: TrainSettings) -> "Batches":
        """The batches of another phase of the same run."""
        same = self.dataset, self.keys, self.model, self.radio
        return Batches(*same, settings, self._run_seed, self.ranks)

    def __getitem__(self, step: int) -> list[Sample]:
        first = (step * self.ranks.count + self.ranks.rank) * self.settings.batch_size
        return [self.sample(first + i) for i in range(self.settings.batch_size)]

    def sample(self, number: int) -> Sample:
        settings, seed = self.settings, self.seed.child(number)
        rng = seed.rng()
        impaired = rng.random() < settings.impaired_share
        frame = self._read(
            number // settings.crops_per_frame, seed, None if impaired else HelperErrors()
        )
        radio = self._draw_radio(rng, impaired)
        vehicles = frame.vehicles()[1]
        if radio.protocol.sends == "nothing":
            frame = frame.first(1)
        wanted = self._crop_candidates(seed.rng("far"), vehicles, frame.positions())
        hiding, carriers = seed.rng("hiding"), helpers_cars(vehicles, frame.positions())
        if len(carriers) and hiding.random() < settings.hidden_helper_share:
            frame = replace(frame, agents=tuple(hide(frame.agents, vehicles[carriers], hiding)))
            wanted = carriers
        view = self._draw_view(rng, vehicles[wanted])
        agents = [replace(agent, to_ego=view @ agent.to_ego) for agent in frame.agents]
        grid, boxes = self.grid, frame.vehicles(view)[1]
        if settings.crop_m and not self._moves_crops:
            grid = self._draw_part(rng, boxes[wanted], settings.crop_m)
        voxeliser, boxes = draw_voxeliser(settings, seed, agents, grid, boxes)
        pillars = self.model.config.pillars(agents, grid, voxeliser, settings.merge_clouds)
        labels, site = Labels.of(pillars, boxes), Site(frame.positions(), vehicles)
        targets = self.model.make_targets and self.model.make_targets(pillars, labels, self.grid)
        plan = self._plan(pillars, radio, site, seed)
        return Sample(pillars, labels, targets, radio, site, seed, plan)

    def _plan(self, pillars: Pillars, radio: Radio, site: Site, seed: Seed) -> Plan | None:
        pooling, features = self.model.config.pooling, self.model.unscored_width
        if not (features and self.settings.plan_ahead and radio.can_plan(pooling, scored=False)):
            return None
        return Offer(
            radio,
            site,
            seed,
            pooling,
            agents=len(pillars.origins),
            features=features,
            grid_cells=pillars.grid.cells,
            row=np.arange(len(pillars.cell)),
            agent=pillars.agent,
            cell=pillars.cell,
        ).plan()

    def _read(self, position: int, seed: Seed, errors: HelperErrors | None) -> Frame:
        """The frame at `position` of the shuffled epochs, or the next one whose ego is readable."""
        epoch, start = divmod(position, len(self.keys))
        order = _shuffled(self.seed, epoch, len(self.keys))
        for offset in range(len(order)):
            reading = self.dataset.read(
                self.keys[order[(start + offset) % len(order)]], seed, errors
            )
            for error in reading.skipped:
                if error.path not in self._reported:
                    self._reported.add(error.path)
                    log.warning("Left out %s", error)
            if reading.frame:
                return reading.frame
        raise InputError("No training frame can be read. `airfusion check` lists the problems.")

    def _draw_radio(self, rng: np.random.Generator, impaired: bool) -> Radio:
        settings, radio, kind = self.settings, self.radio, rng.random()
        if kind < settings.ego_only_share:
            return radio.replace(scheme="ego_only")
        if kind < settings.ego_only_share + settings.perfect_share:
            return radio.replace(scheme="perfect")
        # Thresholds vary, so that users can trade airtime for AP without retraining
        threshold = min(
            radio.link.threshold * 3 ** rng.uniform(-1, 1), max(0.9, radio.link.threshold)
        )
        power_dbm, link = rng.uniform(*settings.power_dbm), {"threshold": threshold}
        if settings.deadline_ms:
            link["deadline_ms"] = np.exp(rng.uniform(*np.log(settings.deadline_ms)))
        return radio.replace(
            scheme="digital_sparse" if kind >= 1 - settings.digital_share else radio.scheme,
            power_dbm=power_dbm,
            link=radio.link.replace(**link),
            channel=radio.channel if impaired else radio.channel.ideal(),
        )

    def _crop_candidates(
        self, rng: np.random.Generator, vehicles: NDArray, sensors: NDArray
    ) -> NDArray | slice:
        """Which `vehicles` a crop may be put on: all, or the few farthest from any sensor."""
        if rng.random() >= self.settings.far_crop_share:
            return slice(None)
        apart_m = np.linalg.norm(vehicles[:, None, :2] - sensors[:, :2], axis=2).min(axis=1)
        return np.argsort(apart_m)[-_FAR_VEHICLES:]

    def _draw_part(self, rng: np.random.Generator, vehicles: NDArray, crop_m: float) -> Grid:
        """A crop of the model's grid, aligned with the network's coarsest stride."""
        grid, step = self.grid, self.model.crop_step
        low, cells = np.array(grid.range_m[:2]), np.array([grid.width, grid.height])
        inside = ((vehicles[:, :2] > low) & (vehicles[:, :2] < grid.range_m[3:5])).all(axis=1)
        centre = (self._draw_centre(rng, vehicles[inside], crop_m) - low) / grid.voxel_m
        size = np.minimum(max(round(crop_m / grid.voxel_m / step), 1) * step, cells)
        column, row = np.round((centre - size / 2) / step).clip(0, (cells - size) // step) * step
        return grid.part(int(row), int(column), int(size[1]), int(size[0]))

    def _draw_view(self, rng: np.random.Generator, vehicles: NDArray) -> NDArray:
        """The transform that crops and augments: from the ego's frame to the sample's."""
        view, crop_m = np.eye(4), self.settings.crop_m if self._moves_crops else None
        if crop_m:
            view[:2, 3] = -self._draw_centre(rng, vehicles, crop_m)
        if not self.settings.augment:
            return view
        # Whole frames are long and narrow, so they are turned and tilted less. Crops keep the
        # ego's heading half of the time, since most traffic runs along the grid's axes.
        yaw_deg = (
            rng.uniform(-180, 180)
            if crop_m and rng.random() < 0.5
            else rng.normal(0, 4 if crop_m else 15)
        )
        roll_deg, pitch_deg = rng.normal(0, 0.8 if crop_m else 0.2, 2)
        moved = pose_matrix(
            [0, 0, rng.normal(0, self.settings.lift_m), roll_deg, yaw_deg, pitch_deg]
        )
        scale = rng.uniform(0.97, 1.03)
        # Mirroring a one-sided range would bring in the side that its data set has not labelled.
        limits = np.reshape(self.grid.range_m, (2, 3))[:, :2]
        mirror = np.where(limits.prod(axis=0) < 0, rng.choice([-scale, scale], 2), scale)
        return moved @ np.diag([*mirror, scale, 1]) @ view

    def _draw_centre(self, rng: np.random.Generator, vehicles: NDArray, crop_m: float) -> NDArray:
        """The (x, y) of a crop's centre. Most are near a vehicle."""
        on_car = len(vehicles) and rng.random() < 1 - self.settings.background_share
        centre = vehicles[rng.integers(len(vehicles)), :2] if on_car else rng.normal(0, 25, 2)
        return centre - rng.uniform(-0.35, 0.35, 2) * crop_m


@lru_cache(maxsize=2)
def _shuffled(seed: Seed, epoch: int, frames: int) -> NDArray:
    return seed.rng("order", epoch).permutation(frames)
