"""The whole network, in the stages that the link comes between."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import nn

from airfusion_perception.common.errors import InputError
from airfusion_perception.data.pillars import Pillars
from airfusion_perception.fusion.arrival import Occasion
from airfusion_perception.fusion.fuse import Fusion, fuse
from airfusion_perception.fusion.link import Radio, Voxels
from airfusion_perception.fusion.pooling import NON_NEGATIVE
from airfusion_perception.fusion.selection import rank_within
from airfusion_perception.fusion.statistics import FeatureStatistics
from airfusion_perception.geometry.grid import Grid
from airfusion_perception.geometry.overlap import suppress
from airfusion_perception.model.backbone import Backbone, fold_batch_norms
from airfusion_perception.model.config import ModelConfig
from airfusion_perception.model.encoders import (
    PATCH,
    AbsoluteEncoder,
    CodeEncoder,
    Encoded,
    WideEncoder,
)
from airfusion_perception.model.heads import AnchorHead, DenseHead, Detections, head_shape
from airfusion_perception.model.pillar_net import PillarTensors
from airfusion_perception.model.receivers import AwareReceiver, PooledReceiver, Rows

MAX_CANDIDATES = 4000
NMS_CANDIDATES = 1000
_CROWDING = 0.8  # each better voxel in the same patch lowers a voxel's priority by this factor


class Detector(nn.Module):
    def __init__(self, config: ModelConfig) -> None:
        super().__init__()
        self.config = config
        self.bf16 = False
        self.encoder: nn.Module
        if config.encoder == "opencood":
            self.encoder = AbsoluteEncoder(config.features, config.max_points)
        else:
            self.encoder = (CodeEncoder if config.encoder == "code" else WideEncoder)(
                config.features
            )
        self.statistics = FeatureStatistics()
        self.receiver: nn.Module
        if config.receiver == "aware":
            self.receiver = AwareReceiver(config.features, config.map_width)
        else:
            self.receiver = PooledReceiver(
                config.features, None if config.receiver == "none" else config.map_width
            )
        self.backbone = Backbone(config.map_width, config.stages)
        inputs, stride = self.backbone.width, self.backbone.stride
        self.head = (
            AnchorHead(inputs, stride, config.anchors)
            if config.anchors
            else DenseHead(inputs, stride)
        )

    @property
    def device(self) -> torch.device:
        return self.statistics.ranges.device

    def place(self, device: torch.device, bf16: bool) -> "Detector":
        self.bf16 = bf16
        return self.to(device, memory_format=torch.channels_last)  # type: ignore[call-overload]

    def for_inference(self) -> "Detector":
        """Fold the batch norms away. The model can no longer be trained or saved afterwards."""
        fold_batch_norms(self.eval().requires_grad_(False))
        if self.bf16:
            self.backbone.bfloat16()
        return self.place(self.device, self.bf16)

    def _autocast(self) -> torch.autocast:
        return torch.autocast(self.device.type, torch.bfloat16, enabled=self.bf16)

    def check(self, radio: Radio) -> None:
        """Refuse a link that asks for what this model's features cannot give."""
        pooling, coded = radio.link.pooling or self.config.pooling, self.config.encoder == "code"
        if coded and pooling in NON_NEGATIVE:
            raise InputError(
                f"link.pooling={pooling} needs non-negative features, and this model sends a "
                "signed code. Use checkpoint=paper."
            )
        if not coded and radio.link.airtime_budget_ms is not None and radio.scheme != "late":
            raise InputError(
                "link.airtime_budget_ms needs a model that scores its voxels, such as "
                "checkpoint=compact. This one sends every occupied voxel; leave the budget out."
            )

    def encode(self, pillars: Pillars) -> Encoded:
        with self._autocast():
            return self.encoder(PillarTensors.of(pillars, self.device), pillars.grid)

    def fuse(self, voxels: Voxels, radio: Radio, occasion: Occasion) -> Fusion:
        return fuse(voxels, radio, self.config.pooling, self.statistics, occasion)

    def receive(self, fusion: Fusion, radio: Radio) -> Rows:
        # In fp32: on so few rows, bf16 costs a CPU more than it saves.
        return self.receiver(fusion, radio.link.snr_aware)

    def propose(self, frames: Sequence[Rows], grid: Grid) -> torch.Tensor:
        """Scatter each frame's rows into a map, and run the RPN: [B, candidates, 1 + code]."""
        step = self.backbone.deepest_stride
        height, width = (step * cells for cells in head_shape(grid, step))
        cell = np.concatenate(
            [
                (i * height + cell // grid.width) * width + cell % grid.width
                for i, (cell, _) in enumerate(frames)
            ]
        )
        rows = torch.cat([rows for _, rows in frames]).to(
            torch.bfloat16 if self.bf16 else torch.float32
        )
        maps = rows.new_zeros(len(frames) * height * width, rows.shape[1])
        maps.index_add_(0, torch.as_tensor(cell, device=self.device), rows)
        with self._autocast():
            maps = self.backbone(maps.view(len(frames), height, width, -1).permute(0, 3, 1, 2))
            height, width = head_shape(grid, self.backbone.stride)
            return self.head(maps[:, :, :height, :width])

    def detect(self, rows: Rows, grid: Grid) -> Detections:
        """One frame's boxes, best first."""
        if len(rows[0]) == 0:
            return Detections(np.empty((0, 7)), np.empty(0))
        if isinstance(self.head, DenseHead):
            # It knows no absolute position, so the empty ends of the map can go. The margin keeps
            # the new border from touching any output that a voxel touches.
            step = 8 * self.backbone.deepest_stride
            grid, cell = grid.around(rows[0], 2 * self.backbone.reach, step)
            rows = cell, rows[1]
        proposals = self.propose([rows], grid)[0]
        (index,) = torch.nonzero(
            proposals[:, 0].sigmoid() > self.config.score_threshold, as_tuple=True
        )
        table = torch.cat([index[:, None].double(), proposals[index].double()], dim=1).cpu().numpy()
        table = table[np.isfinite(table).all(axis=1)]
        table = table[np.argsort(-table[:, 1], kind="stable")[:MAX_CANDIDATES]]
        scores = 1 / (1 + np.exp(-table[:, 1]))
        found = self.head.decode(grid, table[:, 0].astype(int), table[:, 2:], scores)
        return found.take(
            suppress(
                found.boxes[:NMS_CANDIDATES], found.scores[:NMS_CANDIDATES], self.config.nms_iou
            )
        )


def as_voxels(pillars: Pillars, values: torch.Tensor, logits: torch.Tensor | None) -> Voxels:
    """One frame's encoded pillars, ready for the link."""
    if logits is None:
        return Voxels(len(pillars.origins), pillars.agent, pillars.cell, values)
    score = logits.detach().sigmoid().cpu().numpy()
    return Voxels(
        len(pillars.origins), pillars.agent, pillars.cell, values, score, _priority(pillars, score)
    )


def _priority(pillars: Pillars, score: NDArray) -> NDArray:
    """The first voxels of a far car are worth more than the last of a near one."""
    row, column = np.divmod(pillars.cell, pillars.grid.width)
    patch = (
        pillars.agent * pillars.grid.height + row // PATCH
    ) * pillars.grid.width + column // PATCH
    return score * _CROWDING ** rank_within(patch, score)
