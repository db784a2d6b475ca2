"""OpenCOOD's PointPillars as a detector that can fuse before or after its backbone."""

import hashlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import ClassVar, Self

import numpy as np
import safetensors.torch
import torch
import torch.nn.functional as F
from numpy.typing import NDArray
from torch import nn

from airfusion_perception.data.frames import Frame
from airfusion_perception.data.pillars import Pillars
from airfusion_perception.features.pooling import PoolingName
from airfusion_perception.features.voxels import Voxels
from airfusion_perception.geometry.detections import Detections
from airfusion_perception.geometry.grid import Grid
from airfusion_perception.interop.opencood.channel_pruning import PrunedBackbone, PrunedMaps
from airfusion_perception.interop.opencood.encoder import OpencoodEncoder
from airfusion_perception.model.base import EncodedFrames
from airfusion_perception.model.config import FuseAt, ModelConfig
from airfusion_perception.model.detector import Detector
from airfusion_perception.model.heads.base import Prediction
from airfusion_perception.model.maps import Maps
from airfusion_perception.model.slots import PARTS, Parts

_HALF_A_CAR_M = 2.5
_CALIBRATION_CELLS = 100  # of each frame's best cells: about as many as its helpers send


class OpencoodDetector(Detector):
    """With `fuse_at=features`, every agent runs the backbone and sends the cells of its output."""

    parts: ClassVar[Parts] = PARTS | {"encoder": {ModelConfig.OPENCOOD: OpencoodEncoder}}

    def __init__(self, config: ModelConfig) -> None:
        super().__init__(config)
        self._pruned: PrunedBackbone | None = None
        self.scores_voxels = self.large_maps = config.fuse_at == "features"

    def fuse_at(self, point: FuseAt) -> Self:
        """Move the link to `point`. The features there have other statistics."""
        if point != self.config.fuse_at:
            self.config, self.calibrated = self.config.replace(fuse_at=point), False
            self.scores_voxels = self.large_maps = point == "features"
            self.voxels_are_pillars = point == "pillars"
        return self

    @property
    def _after_backbone(self) -> bool:
        return self.config.fuse_at == "features"

    @property
    def pooling(self) -> PoolingName:
        """After the backbone it is the maximum, as in F-Cooper."""
        return "max" if self._after_backbone else self.config.pooling

    def before_link(self) -> nn.Module:
        return nn.ModuleList([self.encoder, *[self.backbone] * self._after_backbone])

    def voxel_grid(self, grid: Grid) -> Grid:
        return grid.coarser(self.head.stride) if self._after_backbone else grid

    def encode_frames(self, joined: Pillars, frames: Sequence[Pillars]) -> EncodedFrames:
        encoded = super().encode_frames(joined, frames)
        if not self._after_backbone:
            return encoded
        cells = self.voxel_grid(joined.grid).cells
        maps = [self._map_cells(voxels, joined.grid) for voxels in encoded.voxels]
        # Cells down to a class score of about 0.1 are worth sending. The square root brings that
        # to the usual `link.threshold`.
        scores = torch.cat([score for _, score in maps]).sqrt().cpu()
        voxels = []
        for (rows, _), score in zip(maps, scores.split([len(s) for _, s in maps]), strict=True):
            agent, cell = np.divmod(np.arange(len(rows)), cells)
            voxels.append(Voxels(len(rows) // cells, agent, cell, rows, *[score.numpy()] * 2))
        return replace(encoded, voxels=voxels)

    def _map_cells(self, pillars: Voxels, grid: Grid) -> tuple[torch.Tensor, torch.Tensor]:
        """Every cell of each agent's map after the backbone [K H W, C], and its class score."""
        rows, scores = [], []
        for first, end in pairwise(pillars.agent.searchsorted(np.arange(pillars.agents + 1))):
            maps = self._run_backbone(
                Maps(grid, 1, pillars.values[first:end], pillars.cell[first:end])
            )
            rows.append(maps.whole(self.backbone.width).permute(0, 2, 3, 1).flatten(0, 2))
            with torch.no_grad():
                scores.append(self._run_head(maps)[0, :, 0].view(len(rows[-1]), -1).amax(1))
        return torch.cat(rows).float(), torch.cat(scores).sigmoid()

    def forward(self, fused: Maps | torch.Tensor) -> Prediction:
        fused = self.as_sparse(fused)
        if self._after_backbone:
            assert fused.cell is not None
            grid, (frame, cell) = (
                self.voxel_grid(fused.grid),
                np.divmod(fused.cell, fused.grid.cells),
            )
            maps = PrunedMaps(replace(fused, grid=grid, cell=frame * grid.cells + cell).dense())
        elif self._pruned:
            maps = self._pruned(fused)
        else:
            return super().forward(fused)
        return Prediction(self._run_head(maps), fused.grid, fused.frames)

    def _run_backbone(self, maps: Maps) -> PrunedMaps:
        if self._pruned:
            return self._pruned(maps)
        with self.autocast():
            return PrunedMaps(self.backbone.run_batch(maps).values)

    def _run_head(self, maps: PrunedMaps) -> torch.Tensor:
        with self.autocast():
            if maps.channels is None:
                return self.head(maps.values)
            return self.head(maps.values, maps.channels)

    def place(self, device: torch.device, bf16: bool) -> Self:
        self._pruned = None
        return super().place(device, bf16)

    def for_inference(self) -> Self:
        super().for_inference()
        # A GPU would lose more by waiting for each layer's bounds than it could skip.
        if PrunedBackbone.suits(self.config) and self.statistics.ranges.is_cpu:
            self._pruned = PrunedBackbone(self.backbone)  # type: ignore[arg-type]
        return self

    def find_quickly(self, own: Voxels) -> Detections | None:
        return None if self._after_backbone else super().find_quickly(own)

    def pillar_scores(
        self, pillars: Pillars, voxels: Voxels, boxes_of: Callable[[int], Detections]
    ) -> tuple[NDArray | None, NDArray | None]:
        """A class score peaks at a vehicle's centre, so a pillar takes the best cell near it."""
        if voxels.score is None or voxels.priority is None:
            return None, None
        grid, (_, row, column) = self.voxel_grid(pillars.grid), pillars.grid.locate(pillars.cell)
        stride, reach = self.head.stride, round(_HALF_A_CAR_M / grid.voxel_m)
        scores = torch.as_tensor(voxels.score, device="cpu").view(-1, grid.height, grid.width)
        best = F.max_pool2d(scores, 2 * reach + 1, 1, reach, return_indices=True)[1].numpy()
        voxel = pillars.agent * grid.cells + best[pillars.agent, row // stride, column // stride]
        return voxels.score[voxel], voxels.priority[voxel]

    def typical_features(self, frames: Iterable[Frame]) -> torch.Tensor:
        if not self._after_backbone:
            return super().typical_features(frames)
        rows = []
        for frame in frames:  # the ego alone, since the backbone is slow
            voxels = self.voxels(self.config.pillars(frame.agents[:1]))
            assert voxels.score is not None
            rows.append(voxels.values[voxels.score.argsort()[-_CALIBRATION_CELLS:]])
        return torch.cat(rows)

    def calibration_key(self) -> str:
        weights = {n: t.cpu().contiguous() for n, t in self.before_link().state_dict().items()}
        identity = safetensors.torch.save(weights) + self.config.model_dump_json().encode()
        return hashlib.sha256(identity).hexdigest()[:32]
