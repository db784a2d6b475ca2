"""Networks as a user would write them, small enough to train in a moment."""

import torch
import torch.nn.functional as F
from torch import nn

import airfusion_perception as af


class Tiny(af.Network):
    """Cells of 2 m within 32 m by 16 m. It has dropout and a batch norm, and reports 3 boxes."""

    def __init__(self, width=4, dropout=0.1):
        super().__init__()
        self.points = nn.Linear(1, width)
        self.head = nn.Sequential(
            nn.Conv2d(width, 16, 3, padding=1, bias=False),
            nn.BatchNorm2d(16),
            nn.Dropout(dropout),
            nn.Conv2d(16, 16, 1),
        )

    def encode(self, clouds):
        maps = []
        for cloud in clouds:
            column, row = (
                (cloud[:, i] / 2 + n / 2).long().clamp(0, n - 1) for i, n in enumerate((32, 16))
            )
            rows = self.points(cloud[:, 2:3]).sigmoid() / 100
            cells = rows.new_zeros(16 * 32, rows.shape[1]).index_add(0, row * 32 + column, rows)
            maps.append(cells.tanh().T.reshape(-1, 16, 32))
        return torch.stack(maps)

    def forward(self, fused):
        self.last_output = self.head(fused).mean(dim=1).flatten(1)
        return {"logits": self.last_output}

    def loss(self, output, boxes):
        counts = output["logits"].new_tensor([len(each) for each in boxes])
        return F.l1_loss(output["logits"].sigmoid().sum(dim=1), counts)

    def decode(self, output):
        scores, cells = output["logits"].sigmoid().topk(3)
        xy = torch.stack([cells % 32 * 2.0 - 31, cells // 32 * 2.0 - 15], dim=2)
        rest = xy.new_tensor([-1.1, 4.5, 2, 1.5, 0]).expand(len(xy), 3, 5)
        return list(zip(torch.cat([xy, rest], dim=2), scores, strict=True))


class ScoredTiny(Tiny):
    def score(self, maps):
        return maps.amax(dim=1)
