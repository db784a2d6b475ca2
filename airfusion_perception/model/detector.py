"""The whole network, in the stages that the link comes between."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import nn

from airfusion_perception.data.pillars import Pillars
from airfusion_perception.features.pooling import PoolingName
from airfusion_perception.features.received import ReceivedFeatures
from airfusion_perception.features.statistics import FeatureStatistics
from airfusion_perception.features.voxels import Voxels
from airfusion_perception.fusion.agents import Agents
from airfusion_perception.geometry.detections import Detections
from airfusion_perception.geometry.grid import Grid
from airfusion_perception.geometry.overlap import suppress
from airfusion_perception.model.backbone import Backbone, fold_batch_norms, make_neck
from airfusion_perception.model.config import ModelConfig
from airfusion_perception.model.crowding import priorities
from airfusion_perception.model.encoders import (
    PLAUSIBLE,
    AbsoluteEncoder,
    CodeEncoder,
    Encoded,
    SparseCodeEncoder,
    VoxelNetEncoder,
    WideEncoder,
)
from airfusion_perception.model.heads import DenseHead, head_shape, make_head
from airfusion_perception.model.live import LiveMap, LiveNetwork
from airfusion_perception.model.pillar_net import PillarTensors
from airfusion_perception.model.receivers import (
    AwareReceiver,
    LearnedReceiver,
    PooledReceiver,
    Rows,
)
from airfusion_perception.model.second_stage import PROPOSED, Proposals, SecondStage
from airfusion_perception.model.sparse import SparseBackbone
from airfusion_perception.model.votes import propose_sparsely

MAX_CANDIDATES = 4000
NMS_CANDIDATES = 1000
_ENCODERS = {"code": CodeEncoder, "wide": WideEncoder, "voxelnet": VoxelNetEncoder}


class Detector(nn.Module):
    """Each agent gets its `voxels`, and the ego `receive`s what arrived and `detect`s in it."""

    def __init__(self, config: ModelConfig) -> None:
        super().__init__()
        self.config = config
        self.bf16 = False
        self.encoder: nn.Module
        if config.encoder == "opencood":
            self.encoder = AbsoluteEncoder(config.features, config.max_points)
        elif config.sparse:
            self.encoder = SparseCodeEncoder(config.features, config.headroom_m)
        else:
            self.encoder = _ENCODERS[config.encoder](config.features)
        self.statistics = FeatureStatistics()
        self.receiver: nn.Module
        if config.receiver == "learned":
            self.receiver = LearnedReceiver(config.features, config.map_width)
        elif config.receiver == "aware":
            self.receiver = AwareReceiver(config.features, config.map_width)
        else:
            self.receiver = PooledReceiver(
                config.features, None if config.receiver == "none" else config.map_width
            )
        kind = SparseBackbone if config.sparse else Backbone
        self.backbone = kind(config.map_width * config.grid.slices, config.stages)
        self.neck = make_neck(self.backbone.width, config.neck)
        self._head_inputs = config.neck[-1].width if config.neck else self.backbone.width
        self.head = make_head(config, self._head_inputs)
        self.second_stage = SecondStage() if config.second_stage else None
        self._live: LiveNetwork | None = None
        for norm in self.norms():
            norm.momentum = config.norm_momentum

    def norms(self) -> list[nn.BatchNorm1d | nn.BatchNorm2d]:
        return [m for m in self.modules() if isinstance(m, nn.BatchNorm1d | nn.BatchNorm2d)]

    def before_link(self) -> nn.Module:
        """The layers that every agent runs before it sends."""
        shared = [self.backbone, self.neck] if self.config.fuse_at == "features" else []
        return nn.ModuleList([self.encoder, *shared])

    @property
    def scores_voxels(self) -> bool:
        return self.config.scores_voxels

    @property
    def pooling(self) -> PoolingName:
        """Its own fusion function. After a backbone that is the maximum, as in F-Cooper."""
        return "max" if self.config.fuse_at == "features" else self.config.pooling

    @property
    def reads_absolute_positions(self) -> bool:
        """OpenCOOD's encoder reads x, y and intensity, so it depends on the frame that it is in."""
        return self.config.encoder == "opencood"

    @property
    def voxel_grid(self) -> Grid:
        """The grid of the voxels that cross the link."""
        grid = self.config.grid
        return grid.coarser(self.head.stride) if self.config.fuse_at == "features" else grid

    @property
    def device(self) -> torch.device:
        return self.statistics.ranges.device

    def place(self, device: torch.device, bf16: bool) -> "Detector":
        self.bf16, self._live = bf16, None
        return self.to(device, memory_format=torch.channels_last)  # type: ignore[call-overload]

    def for_inference(self) -> "Detector":
        """Fold the batch norms away. The model can no longer be trained or saved afterwards."""
        fold_batch_norms(self.eval().requires_grad_(False))
        if self.bf16:
            self.backbone.bfloat16()
            self.neck.bfloat16()
        self.place(self.device, self.bf16)
        plain = not any(stage.residual for stage in self.config.stages)
        # A GPU would lose more by waiting for each layer's bounds than it could skip.
        if plain and self.config.anchors and self.device.type == "cpu":
            assert isinstance(self.backbone, Backbone)
            self._live = LiveNetwork(self.backbone, self.neck)
        return self

    def _autocast(self) -> torch.autocast:
        return torch.autocast(self.device.type, torch.bfloat16, enabled=self.bf16)

    def encode(self, pillars: Pillars) -> Encoded:
        with self._autocast():
            return self.encoder(PillarTensors.of(pillars, self.device), pillars.grid)

    def voxels(self, pillars: Pillars, encoded: Encoded | None = None) -> Voxels:
        """What the agents of one frame could send. `encoded` spares it `encode(pillars)`."""
        values, logits, _ = encoded or self.encode(pillars)
        if self.config.fuse_at == "features":
            return self._map_cells(pillars, values)
        voxels = Voxels(len(pillars.origins), pillars.agent, pillars.cell, values)
        if logits is None:
            return voxels
        score = logits[:, -1].detach().sigmoid().cpu().numpy()
        priority = priorities(pillars, score, self.config.crowding)
        worth = priority if self.config.selects_by_priority else None
        return replace(voxels, score=score, priority=priority, worth=worth)

    def _map_cells(self, pillars: Pillars, values: torch.Tensor) -> Voxels:
        """Every cell of each agent's own map after the backbone, scored by the head."""
        agents, grid = len(pillars.origins), pillars.grid.coarser(self.head.stride)
        ends = np.searchsorted(pillars.agent, np.arange(agents + 1))
        rows, scores = [], []
        for own in map(slice, ends, ends[1:]):
            maps = self._features([(pillars.cell[own], values[own])], pillars.grid)
            with torch.no_grad():
                scores.append(self._head(maps)[0, :, 0].view(grid.cells, -1).amax(1).sigmoid())
            rows.append(maps.whole(self._head_inputs).permute(0, 2, 3, 1).flatten(0, 2))
        # Cells down to a class score of about 0.1 are worth sending. Its root meets the usual
        # `link.threshold` there.
        score = torch.cat(scores).sqrt().cpu().numpy()
        agent, cell = np.divmod(np.arange(agents * grid.cells), grid.cells)
        return Voxels(agents, agent, cell, torch.cat(rows).float(), score, score)

    def agents(self, voxels: Voxels, grid: Grid | None = None) -> Agents:
        """A frame's voxels with what a scheme has to know of them. `grid` is a crop's."""
        cells = (grid or self.voxel_grid).cells
        helpers = tuple(range(1, voxels.agents))
        return Agents(voxels, helpers, cells, self.pooling, self.statistics)

    def receive(self, received: ReceivedFeatures) -> Rows:
        """The cells of the ego's map that are not empty, and their rows."""
        if self.config.sparse and (score := received.own.score) is not None:
            received = replace(received, own=received.own.take(score >= PLAUSIBLE))
        # In fp32: on so few rows, bf16 costs a CPU more than it saves.
        return self.receiver(received)

    def propose(self, frames: Sequence[Rows], grid: Grid) -> torch.Tensor:
        """Each frame's fused rows through the rest of the network: [B, candidates, 1 + code].

        `grid` is that of the pillars, wherever the model fuses.
        """
        if isinstance(self.backbone, SparseBackbone) and isinstance(self.head, DenseHead):
            with self._autocast():
                return propose_sparsely(self.backbone, self.head, frames, grid)
        if self.config.fuse_at == "pillars":
            return self._head(self._features(frames, grid))
        return self._head(LiveMap(self._scatter(frames, grid.coarser(self.head.stride), 1)))

    def _scatter(self, frames: Sequence[Rows], grid: Grid, step: int) -> torch.Tensor:
        """Maps [B, slices * L, H, W], with H and W padded to whole `step`s."""
        height, width = (step * cells for cells in head_shape(grid, step))
        places = []
        for frame, (cell, _) in enumerate(frames):
            layer, row, column = grid.locate(cell)
            places.append(((frame * height + row) * width + column) * grid.slices + layer)
        rows = torch.cat([rows for _, rows in frames]).to(
            torch.bfloat16 if self.bf16 else torch.float32
        )
        maps = rows.new_zeros(len(frames) * height * width * grid.slices, rows.shape[1])
        maps.index_add_(0, torch.as_tensor(np.concatenate(places), device=self.device), rows)
        return maps.view(len(frames), height, width, -1).permute(0, 3, 1, 2)

    def _features(self, frames: Sequence[Rows], grid: Grid) -> LiveMap:
        """Pillars' rows through the backbone and the neck."""
        assert isinstance(self.backbone, Backbone)
        maps = self._scatter(frames, grid, self.backbone.deepest_stride)
        height, width = head_shape(grid, self.backbone.stride)
        if self._live:
            return self._live(maps, (height, width))
        with self._autocast():
            return LiveMap(self.neck(self.backbone(maps)[:, :, :height, :width]))

    def _head(self, maps: LiveMap) -> torch.Tensor:
        with self._autocast():
            if maps.channels is None:
                return self.head(maps.values)
            return self.head(maps.values, maps.channels)

    def find(self, received: ReceivedFeatures, pillars: Pillars | None, k: int = 0) -> Detections:
        """The boxes of agent `k`, best first. A second stage reads its part of `pillars`."""
        found = self.detect(self.receive(received), self.config.grid)
        if self.second_stage is None or not len(found.scores):
            return found
        assert pillars is not None
        checked = self.second_stage.check(Proposals.of(found, received, pillars, k))
        checked = checked.take(checked.scores > self.config.score_threshold)
        return checked.take(suppress(checked.boxes, checked.scores, self.config.nms_iou))

    def detect(self, rows: Rows, grid: Grid) -> Detections:
        """The RPN's boxes in one frame, best first. A second stage also gets the unlikely ones."""
        if len(rows[0]) == 0:
            return Detections(np.empty((0, 7)), np.empty(0))
        dense = isinstance(self.head, DenseHead) and self.config.fuse_at == "pillars"
        if dense and isinstance(self.backbone, Backbone):
            # It knows no absolute position, so the empty ends of the map can go. The margin keeps
            # the new border from touching any output that a voxel touches.
            neck_reach = self.head.stride * sum(layer.kernel for layer in self.config.neck)
            margin = 2 * (self.backbone.reach + neck_reach)
            grid, cell = grid.around(rows[0], margin, 8 * self.config.coarsest_stride)
            rows = cell, rows[1]
        proposals = self.propose([rows], grid)[0]
        least = PROPOSED if self.second_stage else self.config.score_threshold
        (index,) = torch.nonzero(proposals[:, 0].sigmoid() > least, as_tuple=True)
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
