"""A small detector of your own, with a centre-based head.

airfusion train --config-dir examples/plugins experiment=my_network output_dir=outputs/mine
airfusion eval --config-dir examples/plugins model=my_network.CentreNet checkpoint=outputs/mine
"""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor, nn

import airfusion_perception as af

CELL_M, HALF_X_M, HALF_Y_M = 0.8, 51.2, 25.6  # the maps cover this much around the ego
HEIGHT, WIDTH = round(2 * HALF_Y_M / CELL_M), round(2 * HALF_X_M / CELL_M)
USUAL_CAR = [0, 0, -1.1, 4.5, 2.0, 1.55]  # the head predicts differences from this box


def cell_centres(like: Tensor) -> Tensor:
    """The (x, y) of all cells, row by row: [H * W, 2]."""
    y, x = torch.meshgrid(torch.arange(HEIGHT), torch.arange(WIDTH), indexing="ij")
    corner = torch.tensor([HALF_X_M, HALF_Y_M])
    return ((torch.stack([x, y], dim=-1).flatten(0, 1) + 0.5) * CELL_M - corner).to(like)


def conv(inputs: int, outputs: int, dilation: int = 1) -> nn.Module:
    layer = nn.Conv2d(inputs, outputs, 3, padding=dilation, dilation=dilation, bias=False)
    return nn.Sequential(layer, nn.BatchNorm2d(outputs), nn.ReLU())


class CentreNet(af.Network):
    def __init__(self, features: int = 16, width: int = 32) -> None:  # model.features, model.width
        super().__init__()
        self.points = nn.Linear(3, features)
        self.backbone = nn.Sequential(
            conv(features, width), conv(width, width), conv(width, width, 2), conv(width, width)
        )
        self.head = nn.Conv2d(width, 1 + 8, 1)  # a logit, x, y, z, the size, and the heading
        nn.init.constant_(self.head.bias[:1], -4.0)

    def encode(self, clouds: Sequence[Tensor]) -> Tensor:
        """Each agent's map: in every cell, the maximum over its points' features."""
        maps = []
        for cloud in clouds:
            x, y, z = cloud[:, :3].T
            near = (x.abs() < HALF_X_M) & (y.abs() < HALF_Y_M) & (z > -1.6)  # without the road
            place = (cloud[near, :2] + cloud.new_tensor([HALF_X_M, HALF_Y_M])) / CELL_M
            column, row = place.long().T
            cell = row.clamp(max=HEIGHT - 1) * WIDTH + column.clamp(max=WIDTH - 1)
            rows = self.points(torch.column_stack([2 * place.frac() - 1, z[near] + 1])).relu()
            empty = rows.new_zeros(HEIGHT * WIDTH, rows.shape[1])  # cells of zeros are not sent
            cells = empty.scatter_reduce(0, cell[:, None].expand_as(rows), rows, "amax")
            maps.append(cells.T.reshape(-1, HEIGHT, WIDTH))
        return torch.stack(maps)

    def forward(self, fused: Tensor) -> Tensor:
        """For each cell, a logit and a box code: [B, H * W, 9]."""
        return self.head(self.backbone(fused)).flatten(2).transpose(1, 2)

    def loss(self, output: Tensor, boxes: Sequence[Tensor]) -> Tensor:
        """The cells near a car's centre learn a high score and that car's box."""
        centres, total = cell_centres(output), output.new_zeros(())
        for predicted, cars in zip(output, boxes, strict=True):
            distance = torch.cdist(centres, cars[:, :2])
            cell, car = torch.nonzero(distance < 1.0, as_tuple=True)
            heat = torch.zeros_like(predicted[:, 0])
            heat[cell] = 1 - distance[cell, car] / 3
            focus = (predicted[:, 0].sigmoid() - heat).square()
            errors = F.binary_cross_entropy_with_logits(predicted[:, 0], heat, reduction="none")
            code = cars[car, :6] - cars.new_tensor(USUAL_CAR) - F.pad(centres[cell], (0, 4))
            turn = 2 * cars[car, 6]  # a box looks the same from both ends
            code = torch.column_stack([code, turn.sin(), turn.cos()])
            box_loss = (predicted[cell, 1:] - code).abs().sum()
            total = total + (4 * (focus * errors).sum() + box_loss) / max(len(cell), 8)
        return total / len(boxes)

    def decode(self, output: Tensor) -> list[tuple[Tensor, Tensor]]:
        """A box for each cell whose score is the highest of its neighbourhood."""
        scores = output[..., 0].sigmoid()
        highest = F.max_pool2d(scores.view(-1, HEIGHT, WIDTH), 5, 1, 2).flatten(1)
        found = []
        for predicted, score, top in zip(output, scores, highest, strict=True):
            peak = (score == top) & (score > 0.2)
            code, centres = predicted[peak, 1:], F.pad(cell_centres(output)[peak], (0, 4))
            box = code[:, :6] + code.new_tensor(USUAL_CAR) + centres
            yaw = torch.atan2(code[:, 6], code[:, 7]) / 2
            found.append((torch.column_stack([box, yaw]), score[peak]))
        return found
