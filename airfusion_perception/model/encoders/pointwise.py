"""Encoders whose features depend on the points of one voxel alone."""

import torch
from torch import nn

from airfusion_perception.geometry.grid import Grid
from airfusion_perception.model.config import ModelConfig
from airfusion_perception.model.encoders.base import Encoded, Encoder
from airfusion_perception.model.encoders.pillar_net import PillarTensors, RelativePillarNet
from airfusion_perception.model.padding import RowLinear


class WideEncoder(Encoder):
    """The paper's kind of features: wide, non-negative, and from one pillar's points alone."""

    absolute_positions = False

    def __init__(self, config: ModelConfig) -> None:
        super().__init__()
        self.points = RelativePillarNet()
        self.widen = RowLinear(RelativePillarNet.width, config.features)

    def forward(self, pillars: PillarTensors, grid: Grid) -> Encoded:
        return Encoded(self.widen(self.points(pillars, grid.voxel_m)).relu().float())


class VoxelNetEncoder(Encoder):
    """VoxelNet's voxel feature encoding (Zhou and Tuzel, 2018), for grids with height slices.

    Two layers each map the points one by one, and append their maximum over the voxel. The
    maximum after a third is the voxel's non-negative feature. Unlike VoxelNet it reads no absolute
    x or y and no intensity, so that it suits any range and LiDAR.
    """

    absolute_positions = False

    def __init__(self, config: ModelConfig) -> None:
        super().__init__()
        self.layers = nn.ModuleList([RowLinear(7, 16), RowLinear(32, 16)])
        self.out = RowLinear(32, config.features)

    def forward(self, pillars: PillarTensors, grid: Grid) -> Encoded:
        size_m = pillars.points.new_tensor([grid.voxel_m, grid.voxel_m, grid.slice_m] * 2)
        fullness = pillars.count.float().log()[pillars.pillar, None] / 2
        rows = torch.cat([2 * pillars.offsets() / size_m, fullness], dim=1)
        for layer in self.layers:
            rows = layer(rows).relu()
            rows = torch.cat([rows, pillars.maximum(rows).index_select(0, pillars.pillar)], 1)
        return Encoded(pillars.maximum(self.out(rows)).relu().float())
