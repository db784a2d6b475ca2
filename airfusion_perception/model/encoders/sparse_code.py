"""The encoder of the default model."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import nn

from airfusion_perception.data.pillars import Pillars
from airfusion_perception.geometry.grid import Grid
from airfusion_perception.model.backbones.sparse import Sites, SparseStages
from airfusion_perception.model.config import ModelConfig, Stage
from airfusion_perception.model.encoders.base import (
    MIN_CANDIDATE_SCORE,
    Encoded,
    Encoder,
    selection_loss,
)
from airfusion_perception.model.encoders.code import unit_power
from airfusion_perception.model.encoders.headroom import lower_parts
from airfusion_perception.model.encoders.pillar_net import (
    OUTLINE_WIDTH,
    ExactPillarNet,
    PillarTensors,
    RelativePillarNet,
    outline,
)
from airfusion_perception.model.encoders.priority import PATCH
from airfusion_perception.model.heads.anchor_free import BOX_CODE, CellCoder, box_loss
from airfusion_perception.model.labels import Labels, Losses
from airfusion_perception.model.padding import RowLinear

_HIDDEN = 48
_USUAL_PILLARS = 30  # that a typical car occupies, from all agents together


class SparseCodeEncoder(Encoder):
    """Gives each voxel a short code and a score, in two passes.

    The first pass scores every voxel from a coarse map. The second runs sparse convolutions on the
    few voxels that may be part of a vehicle. Its receptive field spans a vehicle, so one voxel's
    code can describe the whole vehicle, and a helper with little time can send few voxels.

    The second pass also predicts that vehicle's box. The box is not sent: it gives the encoder a
    loss that does not pass through the link.

    With `headroom_m`, each pillar is described twice: whole, and up to that height above the road.
    """

    gives_scores, absolute_positions, signed_features = True, False, True

    def __init__(self, config: ModelConfig) -> None:
        super().__init__()
        self.headroom_m = config.headroom_m
        self.points = ExactPillarNet()
        self.describe = RowLinear(RelativePillarNet.width + OUTLINE_WIDTH, _HIDDEN)
        self.narrow = RowLinear(_HIDDEN, 16)
        self.coarse_pass = SparseStages(
            16, [Stage(width=_HIDDEN, layers=3, stride=PATCH, up_width=16)]
        )
        self.mix = RowLinear(_HIDDEN + self.coarse_pass.width, _HIDDEN)
        self.first = RowLinear(_HIDDEN, config.features + 1)
        self.fine_pass = SparseStages(
            2 * _HIDDEN + OUTLINE_WIDTH,
            [
                Stage(width=64, layers=1, stride=1, up_width=48),
                Stage(width=80, layers=2, up_width=64),
            ],
        )
        self.hidden = RowLinear(self.fine_pass.width, 80)
        self.second = RowLinear(80, config.features + 1)
        self.box = RowLinear(80, BOX_CODE)
        if self.headroom_m:
            # It starts at zero, so that a model trained without it can serve as a warm start.
            self.describe_lower = RowLinear(RelativePillarNet.width, _HIDDEN, bias=False)
            nn.init.zeros_(self.describe_lower.weight)

    def _describe(self, pillars: PillarTensors, grid: Grid) -> tuple[torch.Tensor, torch.Tensor]:
        """Features of each pillar's own points [N, hidden], and their outline [N, 16]."""
        lower = lower_parts(pillars, grid, PATCH, self.headroom_m) if self.headroom_m else pillars
        edges = outline(lower, grid.voxel_m)
        own = self.describe(torch.cat([self.points(pillars, grid.voxel_m), edges], dim=1))
        if self.headroom_m:
            own = own + self.describe_lower(self.points(lower, grid.voxel_m))
        return own.relu(), edges

    def forward(self, pillars: PillarTensors, grid: Grid) -> Encoded:
        shape = len(pillars.origins), grid.height, grid.width
        number = pillars.agent * grid.cells + pillars.cell
        own, edges = self._describe(pillars, grid)
        around = self.coarse_pass(self.narrow(own).relu(), Sites(shape, number))
        mixed = self.mix(torch.cat([own, around], dim=1)).relu()
        first = self.first(mixed).float()

        (kept,) = torch.nonzero(first[:, -1].sigmoid() >= MIN_CANDIDATE_SCORE, as_tuple=True)
        parts = [t.gather(0, kept[:, None].expand(-1, t.shape[1])) for t in (own, mixed, edges)]
        rows = torch.cat([part.to(own.dtype) for part in parts], dim=1)
        hidden = self.hidden(self.fine_pass(rows, Sites(shape, number[kept]))).relu()
        out = first.index_copy(0, kept, self.second(hidden).float())
        boxes = first.new_zeros(len(first), BOX_CODE).index_copy_(0, kept, self.box(hidden).float())
        logits = torch.stack([first[:, -1], out[:, -1]], dim=1)
        return Encoded(unit_power(out[:, :-1]), logits, boxes)

    def target_maker(self) -> Callable[[Pillars, Labels], Any]:
        return _Targets.of

    def batch_losses(self, encoded: Encoded, targets: Sequence[Any]) -> Losses:
        assert encoded.logits is not None and encoded.boxes is not None
        starts = np.cumsum([0, *(len(each.weights) for each in targets[:-1])])
        pillars = [each.pillar + start for each, start in zip(targets, starts, strict=True)]
        pillar = torch.as_tensor(np.concatenate(pillars), device=encoded.boxes.device)
        weights, codes = (
            torch.as_tensor(np.concatenate(parts)).to(encoded.boxes)
            for parts in ([t.weights for t in targets], [t.codes for t in targets])
        )
        errors = box_loss(encoded.boxes.index_select(0, pillar), codes)[0]
        return {
            "selection": selection_loss(encoded.logits, weights),
            "encoder_box": (weights[pillar] * errors).sum() / weights[pillar].sum().clamp(min=8),
        }


class _Targets(NamedTuple):
    weights: NDArray  # [N], 0 for a pillar on no vehicle, and above 1 if its vehicle has few
    pillar: NDArray  # [M], the pillars that should predict a box
    codes: NDArray  # [M, code], those boxes

    @classmethod
    def of(cls, pillars: Pillars, labels: Labels) -> "_Targets":
        weights = np.zeros(len(pillars.cell), np.float32)
        scarcity = np.sqrt(_USUAL_PILLARS / np.bincount(labels.box).clip(2)).clip(1)
        np.maximum.at(weights, labels.pillar, scarcity[labels.box])
        pillar, first = np.unique(labels.pillar, return_index=True)
        boxes = labels.boxes[labels.box[first]]
        return cls(weights, pillar, CellCoder().encode(pillars.grid, pillars.cell[pillar], boxes))
