"""The encoders. Each maps pillars to features [N, L] and, if it selects, to logits [N]."""

import torch
import torch.nn.functional as F
from torch import nn

from airfusion_perception.geometry.grid import Grid
from airfusion_perception.model.backbone import conv_layer
from airfusion_perception.model.pillar_net import (
    PillarTensors,
    RelativePillarNet,
    RowLinear,
    pillar_max,
)

Encoded = tuple[torch.Tensor, torch.Tensor | None]
PATCH = 4  # pillars to the side of a cell of the context map
_HIDDEN = 48


class CodeEncoder(nn.Module):
    """A narrow code for each voxel, and a score of whether it is part of a vehicle.

    Both draw on a coarse map of the agent's own surroundings. Every code has unit power, so
    training cannot beat the noise by shouting.
    """

    def __init__(self, features: int) -> None:
        super().__init__()
        self.points = RelativePillarNet()
        self.describe = RowLinear(RelativePillarNet.width + 2 * PATCH, _HIDDEN)
        self.gather = RowLinear(_HIDDEN, _HIDDEN)
        self.context = nn.Sequential(
            *(part for _ in range(3) for part in conv_layer(_HIDDEN, _HIDDEN))
        )
        self.mix = RowLinear(2 * _HIDDEN, 64)
        self.out = RowLinear(64, features + 1)

    def forward(self, pillars: PillarTensors, grid: Grid) -> Encoded:
        row, column = pillars.cell // grid.width, pillars.cell % grid.width
        described = self.points(pillars, grid.voxel_m)
        spots = torch.eye(PATCH, dtype=described.dtype, device=described.device)
        own = self.describe(
            torch.cat([described, spots[row % PATCH], spots[column % PATCH]], 1)
        ).relu()

        shape = len(pillars.origins), -(-grid.height // PATCH), -(-grid.width // PATCH)
        patch = (pillars.agent * shape[1] + row // PATCH) * shape[2] + column // PATCH
        coarse = own.new_zeros(shape[0] * shape[1] * shape[2], _HIDDEN)
        rows = self.gather(own).relu()
        coarse.scatter_add_(0, patch[:, None].expand_as(rows), rows)
        context = self.context(coarse.view(*shape, _HIDDEN).permute(0, 3, 1, 2))
        around = context.permute(0, 2, 3, 1).flatten(0, 2).gather(0, patch[:, None].expand_as(rows))

        out = self.out(self.mix(torch.cat([own, around], dim=1)).relu()).float()
        code = out[:, :-1]
        return code * torch.rsqrt(code.square().mean(dim=1, keepdim=True) + 1e-6), out[:, -1]


class WideEncoder(nn.Module):
    """The paper's kind of features: wide, non-negative, and from one pillar's points alone."""

    def __init__(self, features: int) -> None:
        super().__init__()
        self.points = RelativePillarNet()
        self.widen = RowLinear(RelativePillarNet.width, features)

    def forward(self, pillars: PillarTensors, grid: Grid) -> Encoded:
        return self.widen(self.points(pillars, grid.voxel_m)).relu().float(), None


class AbsoluteEncoder(nn.Module):
    """PointPillars' encoder as OpenCOOD's checkpoints expect it, without padding the pillars."""

    def __init__(self, features: int, max_points: int) -> None:
        super().__init__()
        self.max_points = max_points
        self.linear = nn.Linear(10, features, bias=False)
        self.norm = nn.BatchNorm1d(features, eps=1e-3)

    def forward(self, pillars: PillarTensors, grid: Grid) -> Encoded:
        xyz, pillar = pillars.points[:, :3], pillars.pillar
        mean = torch.zeros_like(pillars.centre).index_add_(0, pillar, xyz) / pillars.count[:, None]
        inputs = torch.cat([pillars.points, xyz - mean[pillar], xyz - pillars.centre[pillar]], 1)
        # Coordinates of 100 m lose their decimetres in bf16.
        with torch.autocast(xyz.device.type, enabled=False):
            # Two rows of zeros stand for the padding; batch norm needs two in an empty cloud.
            rows = self.norm(self.linear(F.pad(inputs, (0, 0, 0, 2))))
        top = pillar_max(rows[:-2], pillars)
        padded = (pillars.count < self.max_points)[:, None]
        return torch.where(padded, torch.maximum(top, rows[-1]), top).relu(), None
