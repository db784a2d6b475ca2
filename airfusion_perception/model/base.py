"""The interface that evaluation and training use, for built-in models and users' networks."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import nn

from airfusion_perception.data.frames import Frame
from airfusion_perception.data.pillars import Pillars, voxelise
from airfusion_perception.features.pooling import PoolingName
from airfusion_perception.features.received import ReceivedFeatures
from airfusion_perception.features.statistics import FeatureStatistics
from airfusion_perception.features.voxels import Voxels
from airfusion_perception.geometry.detections import Detections
from airfusion_perception.geometry.grid import Grid
from airfusion_perception.model.config import BaseConfig
from airfusion_perception.model.labels import LabelledFrame, Losses, LossOptions, SampleFormat
from airfusion_perception.model.network import Network
from airfusion_perception.model.second_stage.network import SecondStage


@dataclass(frozen=True)
class EncodedFrames:
    """The features of all agents in a batch of frames."""

    pillars: Pillars  # of all frames, joined
    voxels: list[Voxels]  # of each frame
    output: Any = None  # whatever else the model's losses need from its encoder


class CooperativeModel(nn.Module, ABC):
    """A network that is split into two halves, with the link between them.

    Every agent turns its pillars into sparse `voxels`. The ego then has to `find` boxes in what it
    has received. The model knows nothing of how the voxels travel.

    Attributes:
        statistics: The mean, deviation and range of the features, which all agents know.
        calibrated: False while those statistics are still to be measured.
        scores_voxels: Whether voxels come with scores, by which a helper can select them.
        signed_features: Whether features are known to take negative values, which rules out some
            pooling functions.
        absolute_positions: Whether the encoder expects its sensor at the origin. A helper then
            detects its own boxes in its own frame.
        reads_intensity: Whether raw points have to be sent with their intensity.
        uses_snr: Whether the ego weighs the received voxels by their SNR.
        single_threaded: Whether the layers are too small to gain from several CPU threads.
        large_maps: Whether a frame's voxels are too many to copy to the host in training.
        voxels_are_pillars: Whether there is one voxel for each occupied pillar.
    """

    config: BaseConfig
    calibrated = True
    scores_voxels = False
    signed_features = False
    absolute_positions = False
    reads_intensity = True
    uses_snr = False
    single_threaded = False
    large_maps = False
    voxels_are_pillars = False

    def __init__(self, config: BaseConfig) -> None:
        super().__init__()
        self.config, self.bf16 = config, False
        self.statistics = FeatureStatistics()
        self.second_stage: SecondStage | None = None

    @property
    @abstractmethod
    def module(self) -> Network:
        """The network that holds the weights."""

    @abstractmethod
    def encode_frames(self, joined: Pillars, frames: Sequence[Pillars]) -> EncodedFrames:
        """Encode a batch. `joined` has the pillars of all `frames`, whose points are not read."""

    @abstractmethod
    def find_all(
        self, received: Sequence[ReceivedFeatures], pillars: Pillars | None, agents: Sequence[int]
    ) -> list[Detections]:
        """The boxes in each of `received`, best first, from one pass through the network.

        `agents` says whose features each of them is. A second stage reads that agent's points in
        `pillars`, and no others.
        """

    @abstractmethod
    def losses(
        self,
        encoded: EncodedFrames,
        received: Sequence[ReceivedFeatures],
        frames: Sequence[LabelledFrame],
        options: LossOptions,
    ) -> Losses:
        """The training losses of a batch, given what the ego of each frame has received."""

    @abstractmethod
    def sample_format(self) -> SampleFormat:
        """How training samples have to be prepared."""

    @abstractmethod
    def prepare_training(self, encoder: bool, second_stage: bool) -> None:
        """Switch to training mode, and choose the parameters that learn.

        With `second_stage` only the second stage learns. Otherwise all that runs after the link
        does, and with `encoder` also what runs before it.
        """

    def voxels(self, pillars: Pillars) -> Voxels:
        """Encode one frame, giving all the voxels that its agents could send."""
        return self.encode_frames(pillars, [pillars]).voxels[0]

    def find(self, received: ReceivedFeatures, pillars: Pillars | None, k: int = 0) -> Detections:
        """`find_all` for one frame, as agent `k` has received it."""
        return self.find_all([received], pillars, [k])[0]

    def find_in_points(self, pillars: Pillars) -> Detections:
        """Early fusion: the boxes in the points of several agents, merged into the ego's cloud."""
        merged = _merged(pillars, self.config.max_points)
        return self.find(ReceivedFeatures.alone(self.voxels(merged)), pillars)

    def find_quickly(self, own: Voxels) -> Detections | None:
        """Approximately the boxes in one agent's voxels, if the model has a shortcut for that."""
        return None

    def pillar_scores(
        self, pillars: Pillars, voxels: Voxels, boxes_of: Callable[[int], Detections]
    ) -> tuple[NDArray | None, NDArray | None]:
        """The score and the priority of each pillar [N], for a scheme that sends raw points."""
        return voxels.score, voxels.priority

    def occupied_cells(self, pillars: Pillars) -> NDArray:
        """The cells of `voxels(pillars)`."""
        return pillars.cell if self.voxels_are_pillars else self.voxels(pillars).cell

    def voxel_grid(self, grid: Grid) -> Grid:
        """The grid of the voxels that cross the link, if the pillars lie on `grid`."""
        return grid

    def cell_count(self, grid: Grid) -> int:
        """The number of cells that voxels can have, if the pillars lie on `grid`."""
        return self.voxel_grid(grid).cells

    def cell_centres(self, cell: NDArray) -> NDArray:
        """The (x, y) of the centres of voxels' cells in metres, [N, 2]."""
        return self.voxel_grid(self.config.grid).centres(cell)

    def typical_features(self, frames: Iterable[Frame]) -> torch.Tensor:
        """The features [N, L] on which to measure `statistics`."""
        return torch.cat([self.voxels(self.config.pillars(f.agents)).values for f in frames])

    def calibration_key(self) -> str | None:
        """A name under which measured `statistics` may be cached, or None if they may not."""
        return None

    @property
    def pooling(self) -> PoolingName:
        """The fusion function that applies unless `link.pooling` is set."""
        return self.config.pooling

    @property
    def device(self) -> torch.device:
        return self.statistics.ranges.device

    def place(self, device: torch.device, bf16: bool) -> Self:
        """Move the model to `device`, and choose between bf16 mixed precision and fp32."""
        self.bf16 = bf16
        return self.to(device)

    def for_inference(self) -> Self:
        """Prepare for evaluation. Afterwards the model may no longer be trained or saved."""
        return self.eval().requires_grad_(False)

    def norms(self) -> list[nn.modules.batchnorm._BatchNorm]:
        return [m for m in self.modules() if isinstance(m, nn.modules.batchnorm._BatchNorm)]

    def autocast(self) -> torch.autocast:
        # Only the outermost autocast clears its cache of bf16 weights, so they could go stale.
        return torch.autocast(self.device.type, torch.bfloat16, self.bf16, cache_enabled=False)


def _merged(pillars: Pillars, max_points: int) -> Pillars:
    """Merge all agents' points into the ego's cloud. A full pillar keeps points of each agent."""
    starts = np.repeat(pillars.count.cumsum() - pillars.count, pillars.count)
    order = np.argsort(np.arange(len(starts)) - starts, kind="stable")
    cell, count, points = voxelise(pillars.points[order], pillars.grid, max_points)
    ego = np.zeros(len(cell), int)
    return replace(
        pillars, origins=pillars.origins[:1], agent=ego, cell=cell, count=count, points=points
    )
