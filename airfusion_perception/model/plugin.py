"""Runs a user's `Network`: converts its dense maps to sparse voxels for the link, and back."""

import inspect
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from airfusion_perception.common.errors import InputError, nearest
from airfusion_perception.common.settings import import_subclass
from airfusion_perception.data.pillars import Pillars
from airfusion_perception.features.pooling import NON_NEGATIVE
from airfusion_perception.features.received import ReceivedFeatures
from airfusion_perception.features.voxels import Voxels
from airfusion_perception.geometry.boxes import box_coordinates
from airfusion_perception.geometry.detections import Detections
from airfusion_perception.geometry.grid import Grid
from airfusion_perception.model.base import CooperativeModel, EncodedFrames
from airfusion_perception.model.checks import (
    check_detections,
    check_loss,
    check_tensor,
    method_name,
    require_finite,
)
from airfusion_perception.model.config import PluginConfig
from airfusion_perception.model.labels import LabelledFrame, Losses, LossOptions, SampleFormat
from airfusion_perception.model.network import Network, has_scores


def construct_network(config: PluginConfig) -> Network:
    """An instance of the class that `config` names, with its arguments."""
    kind = import_subclass(Network, config.network, "model")  # type: ignore[type-abstract]
    plain = kind.__init__ is torch.nn.Module.__init__
    signature = inspect.signature((lambda self: None) if plain else kind.__init__)
    try:
        signature.bind(None, **config.arguments)
    except TypeError as error:
        known = [f"model.{name}" for name in list(signature.parameters)[1:]]
        unknown = [n for n in config.arguments if n not in signature.parameters]
        hint = nearest(f"model.{unknown[0]}", known) if unknown and known else ""
        raise InputError(f"model={config.network} cannot be built: {error}. {hint}") from None
    return kind(**config.arguments)


class PluginModel(CooperativeModel):
    """A user's `Network` with the statistics of its features."""

    config: PluginConfig

    def __init__(self, config: PluginConfig, network: Network) -> None:
        super().__init__(config)
        self.network, self.scores_voxels = network, has_scores(network)
        self._trains_encoder = True
        self._shape: tuple[int | str, ...] = "C", "H", "W"  # until the first maps fix it

    @property
    def module(self) -> Network:
        return self.network

    @property
    def signed_features(self) -> bool:  # type: ignore[override]
        return self.calibrated and bool(self.statistics.ranges[-1, 0] < 0)

    def encode_frames(self, joined: Pillars, frames: Sequence[Pillars]) -> EncodedFrames:
        lengths = np.bincount(joined.agent, joined.count, len(joined.origins)).astype(int)
        # A copy, since the network may change its input in place
        clouds = torch.tensor(joined.points, device=self.device).split(lengths.tolist())
        bounds = np.cumsum([0, *(len(frame.origins) for frame in frames)])
        maps = [self._encode(clouds[first:end]) for first, end in pairwise(bounds)]
        summaries = torch.cat([self._summarise(each) for each in maps]).cpu().numpy()
        voxels = map(self._sparse, maps, np.split(summaries, bounds[1:-1]))
        return EncodedFrames(joined, list(voxels))

    def _encode(self, clouds: Sequence[torch.Tensor]) -> torch.Tensor:
        frozen = self.training and not self._trains_encoder
        training = [module for module in self.network.modules() if frozen and module.training]
        for module in training:
            module.training = False
        with self.autocast(), torch.set_grad_enabled(torch.is_grad_enabled() and not frozen):
            maps = self.network.encode(list(clouds))
        for module in training:
            module.training = True
        shape = len(clouds), *self._shape
        check_tensor(maps, shape, self._name("encode"), f"the maps of K={len(clouds)} agents")
        self._shape = tuple(maps.shape[1:])
        return maps.float()

    @torch.no_grad()
    def _summarise(self, maps: torch.Tensor) -> torch.Tensor:
        """All that the host needs of each cell: its lowest and highest feature, and its score."""
        parts = [maps.amin(dim=1), maps.amax(dim=1)]
        if self.scores_voxels:
            with self.autocast():
                score = self.network.score(maps.detach())
            parts.append(check_tensor(score, parts[0].shape, self._name("score"), "scores").float())
        return torch.stack(parts, dim=1).flatten(2)

    def _sparse(self, maps: torch.Tensor, summary: NDArray) -> Voxels:
        require_finite(np.isfinite(summary[:, :2]).all(), self._name("encode"), "maps")
        if self.pooling in NON_NEGATIVE and summary[:, 0].min() < 0:
            raise InputError(
                f"link.pooling={self.pooling} needs non-negative features, but "
                f"{self._name('encode')} returned negative ones. End it with a ReLU."
            )
        agent, cell = np.nonzero(summary[:, :2].any(axis=1))
        index = torch.as_tensor(np.stack([agent, cell]), device=maps.device)
        values = maps.flatten(2)[index[0], :, index[1]]
        if not self.scores_voxels:
            return Voxels(len(maps), agent, cell, values)
        score = summary[agent, 2, cell]
        if not ((score >= 0) & (score <= 1)).all():
            raise InputError(
                f"{self._name('score')} has to return scores from 0 to 1, but it returned values "
                f"from {score.min():g} to {score.max():g}."
            )
        return Voxels(len(maps), agent, cell, values, score, score)

    def _forward(self, received: Sequence[ReceivedFeatures]) -> Any:
        channels, height, width = map(int, self._shape)
        pooled = [each.pooled() for each in received]
        place = np.concatenate([i * height * width + p.cell for i, p in enumerate(pooled)])
        rows = torch.cat([p.values for p in pooled])
        fused = rows.new_zeros(len(pooled) * height * width, channels)
        fused.index_add_(0, torch.as_tensor(place, device=rows.device), rows)
        fused = fused.view(-1, height, width, channels).permute(0, 3, 1, 2).contiguous()
        with self.autocast():
            return self.network(fused)

    def find_all(
        self, received: Sequence[ReceivedFeatures], pillars: Pillars | None, agents: Sequence[int]
    ) -> list[Detections]:
        pairs = self.network.decode(self._forward(received))
        found = check_detections(pairs, len(received), self._name("decode"))
        threshold = self.config.score_threshold or -np.inf
        return [each.take(each.scores > threshold) for each in found]

    def losses(
        self,
        encoded: EncodedFrames,
        received: Sequence[ReceivedFeatures],
        frames: Sequence[LabelledFrame],
        options: LossOptions,
    ) -> Losses:
        boxes = [frame.labels.boxes for frame in frames]
        joined = torch.as_tensor(np.concatenate(boxes), dtype=torch.float32, device=self.device)
        loss = self.network.loss(self._forward(received), list(joined.split(list(map(len, boxes)))))
        return {"total": check_loss(loss, self._name("loss"))}

    def sample_format(self) -> SampleFormat:
        return SampleFormat(self.config, crops="none")

    def prepare_training(self, encoder: bool, second_stage: bool) -> None:
        # Parameters that the user has frozen stay frozen.
        self.train()
        self._trains_encoder = encoder

    def pillar_scores(
        self, pillars: Pillars, voxels: Voxels, boxes_of: Callable[[int], Detections]
    ) -> tuple[NDArray | None, NDArray | None]:
        """A pillar takes the score of the box that its agent detects there.

        The scores of the map's cells cannot serve, since only the network knows where those lie.
        """
        if not self.scores_voxels:
            return None, None
        score, margin_m = np.zeros(len(pillars.cell)), 2 * pillars.grid.voxel_m
        for k in range(1, len(pillars.origins)):
            own, found = pillars.agent == k, boxes_of(k)
            offsets = box_coordinates(pillars.grid.centres(pillars.cell[own]), found.boxes)
            inside = np.abs(offsets) < found.boxes[:, 3:5].T[:, None] / 2 + margin_m
            score[own] = (inside.all(axis=0) * found.scores).max(axis=1, initial=0)
        return score, score

    def cell_count(self, grid: Grid) -> int:
        return int(self._shape[1]) * int(self._shape[2])

    def cell_centres(self, cell: NDArray) -> NDArray:
        """Assumes that the maps cover `grid.range_m`, with rows along y and columns along x."""
        _, height, width = map(int, self._shape)
        low, high = np.reshape(self.config.grid.range_m, (2, 3))[:, :2]
        row, column = np.divmod(cell, width)
        return low + (np.column_stack([column, row]) + 0.5) / [width, height] * (high - low)

    def _name(self, method: str) -> str:
        return method_name(self.network, method)
