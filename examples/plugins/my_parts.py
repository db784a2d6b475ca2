"""An encoder, a backbone and a head of your own, each of which replaces one part of the detector.

airfusion train --config-dir examples/plugins model=compact model.encoder=my_parts.PointEncoder
"""

from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

import airfusion_perception as af


class PointEncoder(af.Encoder):
    """A small PointNet for each pillar, which also says whether the pillar lies on a vehicle."""

    gives_scores, absolute_positions = True, False

    def __init__(self, config: Any) -> None:
        super().__init__()
        self.points = nn.Sequential(nn.Linear(6, 32), nn.ReLU(), nn.Linear(32, 32))
        self.out = nn.Linear(32, config.features + 1)

    def forward(self, pillars: Any, grid: Any) -> tuple[Tensor, Tensor]:
        out = self.out(pillars.maximum(self.points(pillars.offsets())).relu())
        return out[:, :-1].tanh(), out[:, -1]


class PlainBackbone(af.Backbone):
    width, stride = 48, 2

    def __init__(self, channels: int, config: Any) -> None:
        super().__init__()
        self.first = nn.Conv2d(channels, self.width, 5, self.stride, padding=2)
        self.second = nn.Conv2d(self.width, self.width, 5, padding=2)

    def forward(self, maps: Tensor) -> Tensor:
        return self.second(self.first(maps).relu()).relu()


class CentreHead(af.Head):
    """Each cell within a metre of a car's centre predicts that car's box."""

    def __init__(self, channels: int, stride: int, config: Any) -> None:
        super().__init__()
        self.conv = nn.Conv2d(channels, 1 + 8, 1)
        self.conv.bias.data = torch.tensor([-4, 0, 0, -1.1, 4.5, 2.0, 1.55, 0, 0])

    def forward(self, maps: Tensor) -> Tensor:
        """For each cell a logit, the offset in x and y, z, the size, and the heading."""
        return self.conv(maps).flatten(2).transpose(1, 2).float()

    def loss(self, output: Tensor, boxes: Sequence[Tensor], grid: Any) -> Tensor:
        centres, total, positives = _centres(grid, output), output.new_zeros(()), 8
        for predicted, cars in zip(output, boxes, strict=True):
            cell, car = torch.nonzero(torch.cdist(centres[:, :2], cars[:, :2]) < 1, as_tuple=True)
            wanted = torch.zeros_like(predicted[:, 0]).index_fill(0, cell, 1)
            errors = F.binary_cross_entropy_with_logits(predicted[:, 0], wanted, reduction="none")
            turn = 2 * cars[car, 6]
            code = torch.column_stack([cars[car, :6] - centres[cell], turn.sin(), turn.cos()])
            total = total + errors.sum() + (predicted[cell, 1:] - code).abs().sum()
            positives += len(cell)
        return total / positives

    def decode(self, output: Tensor, grid: Any) -> list[tuple[Tensor, Tensor]]:
        yaw = torch.atan2(output[..., 7:8], output[..., 8:]) / 2
        boxes = torch.cat([output[..., 1:7] + _centres(grid, output), yaw], dim=2)
        return list(zip(boxes, output[..., 0].sigmoid(), strict=True))


def _centres(grid: Any, like: Tensor) -> Tensor:
    """The (x, y) of the map's cells, row by row, padded with zeros to [H * W, 6]."""
    row, column = torch.meshgrid(torch.arange(grid.height), torch.arange(grid.width), indexing="ij")
    xy = (torch.stack([column, row], dim=-1).flatten(0, 1) + 0.5) * grid.voxel_m
    return F.pad(xy + torch.tensor(grid.range_m[:2]), (0, 4)).to(like)
