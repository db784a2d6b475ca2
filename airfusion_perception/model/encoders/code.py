"""The encoder of `compact`."""

import torch
from torch import nn

from airfusion_perception.geometry.grid import Grid
from airfusion_perception.model.backbones.dense import conv_layer
from airfusion_perception.model.config import ModelConfig
from airfusion_perception.model.encoders.base import Encoded, Encoder
from airfusion_perception.model.encoders.pillar_net import PillarTensors, RelativePillarNet
from airfusion_perception.model.encoders.priority import PATCH
from airfusion_perception.model.padding import RowLinear

_HIDDEN = 48


class CodeEncoder(Encoder):
    """Gives each voxel a short code, and a score of whether it is part of a vehicle.

    Both also depend on a coarse map of the agent's surroundings. Every code has unit power, so
    training cannot overcome the noise by making the features larger.
    """

    gives_scores, absolute_positions, signed_features = True, False, True

    def __init__(self, config: ModelConfig) -> None:
        super().__init__()
        self.points = RelativePillarNet()
        self.describe = RowLinear(RelativePillarNet.width + 2 * PATCH, _HIDDEN)
        self.gather = RowLinear(_HIDDEN, _HIDDEN)
        self.context = nn.Sequential(
            *(part for _ in range(3) for part in conv_layer(_HIDDEN, _HIDDEN))
        )
        self.mix = RowLinear(2 * _HIDDEN, 64)
        self.out = RowLinear(64, config.features + 1)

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
        return Encoded(unit_power(out[:, :-1]), out[:, -1:])


def unit_power(code: torch.Tensor) -> torch.Tensor:
    """Scale each row of `code` [N, L] to a mean square of 1."""
    return code * torch.rsqrt(code.square().mean(dim=1, keepdim=True) + 1e-6)
