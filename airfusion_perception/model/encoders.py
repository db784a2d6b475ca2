"""The encoders. Each maps N pillars to features and, if it selects, to scores."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import nn

from airfusion_perception.geometry.grid import Grid
from airfusion_perception.model.backbone import conv_layer
from airfusion_perception.model.config import Stage
from airfusion_perception.model.headroom import lower_parts
from airfusion_perception.model.heads import BOX_CODE
from airfusion_perception.model.pillar_net import (
    OUTLINE_WIDTH,
    ExactPillarNet,
    PillarTensors,
    RelativePillarNet,
    outline,
    pillar_max,
)
from airfusion_perception.model.rows import RowLinear
from airfusion_perception.model.sparse import Sites, SparseBackbone

PATCH = 4  # pillars to the side of a cell of the context map
_HIDDEN = 48
PLAUSIBLE = 0.1  # a sparse model spends no more time on a voxel with a lower score


class Encoded(NamedTuple):
    values: torch.Tensor  # [N, L]
    logits: torch.Tensor | None = None  # [N, passes], of being on a vehicle; the last pass decides
    boxes: torch.Tensor | None = None  # [N, code], that vehicle's box, which serves training alone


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
        return Encoded(_unit_power(out[:, :-1]), out[:, -1:])


class SparseCodeEncoder(nn.Module):
    """A `CodeEncoder` in two passes: a glance at every voxel, and a close look at few.

    The glance scores each voxel from a coarse map. The few plausible ones then see
    each other across a vehicle's length. So one voxel's code can speak of the whole vehicle, and
    a helper with little time sends few.

    Each also guesses that vehicle's box, in the code of `DenseHead`. The box is not sent. It gives
    the close look a loss that does not pass through the link.

    With `headroom_m` it describes each pillar twice: whole, and up to that height over the road.
    """

    def __init__(self, features: int, headroom_m: float | None = None) -> None:
        super().__init__()
        self.headroom_m = headroom_m
        self.points = ExactPillarNet()
        self.describe = RowLinear(RelativePillarNet.width + OUTLINE_WIDTH, _HIDDEN)
        self.narrow = RowLinear(_HIDDEN, 16)
        self.glance = SparseBackbone(
            16, [Stage(width=_HIDDEN, layers=3, stride=PATCH, up_width=16)]
        )
        self.mix = RowLinear(_HIDDEN + self.glance.width, _HIDDEN)
        self.first = RowLinear(_HIDDEN, features + 1)
        self.look = SparseBackbone(
            2 * _HIDDEN + OUTLINE_WIDTH,
            [
                Stage(width=64, layers=1, stride=1, up_width=48),
                Stage(width=80, layers=2, up_width=64),
            ],
        )
        self.hidden = RowLinear(self.look.width, 80)
        self.second = RowLinear(80, features + 1)
        self.guess = RowLinear(80, BOX_CODE)
        if headroom_m:
            # It starts from zero, so that weights that were trained without it can be taken over.
            self.describe_lower = RowLinear(RelativePillarNet.width, _HIDDEN, bias=False)
            nn.init.zeros_(self.describe_lower.weight)

    def _describe(self, pillars: PillarTensors, grid: Grid) -> tuple[torch.Tensor, torch.Tensor]:
        """What each pillar's own points tell [N, hidden], and their outline [N, 16]."""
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
        around = self.glance(self.narrow(own).relu(), Sites(shape, number))
        mixed = self.mix(torch.cat([own, around], dim=1)).relu()
        first = self.first(mixed).float()

        (kept,) = torch.nonzero(first[:, -1].sigmoid() >= PLAUSIBLE, as_tuple=True)
        parts = [t.gather(0, kept[:, None].expand(-1, t.shape[1])) for t in (own, mixed, edges)]
        rows = torch.cat([part.to(own.dtype) for part in parts], dim=1)
        hidden = self.hidden(self.look(rows, Sites(shape, number[kept]))).relu()
        out = first.index_copy(0, kept, self.second(hidden).float())
        boxes = first.new_zeros(len(first), BOX_CODE).index_copy_(
            0, kept, self.guess(hidden).float()
        )
        logits = torch.stack([first[:, -1], out[:, -1]], dim=1)
        return Encoded(_unit_power(out[:, :-1]), logits, boxes)


def _unit_power(code: torch.Tensor) -> torch.Tensor:
    return code * torch.rsqrt(code.square().mean(dim=1, keepdim=True) + 1e-6)


class WideEncoder(nn.Module):
    """The paper's kind of features: wide, non-negative, and from one pillar's points alone."""

    def __init__(self, features: int) -> None:
        super().__init__()
        self.points = RelativePillarNet()
        self.widen = RowLinear(RelativePillarNet.width, features)

    def forward(self, pillars: PillarTensors, grid: Grid) -> Encoded:
        return Encoded(self.widen(self.points(pillars, grid.voxel_m)).relu().float())


class VoxelNetEncoder(nn.Module):
    """VoxelNet's voxel feature encoding (Zhou and Tuzel, 2018), for grids with height slices.

    Two layers each map the points one by one, and append their maximum over the voxel. The
    maximum after a third is the voxel's non-negative feature. Unlike VoxelNet it reads no absolute
    x or y and no intensity, so that it suits any range and LiDAR.
    """

    def __init__(self, features: int) -> None:
        super().__init__()
        self.layers = nn.ModuleList([RowLinear(7, 16), RowLinear(32, 16)])
        self.out = RowLinear(32, features)

    def forward(self, pillars: PillarTensors, grid: Grid) -> Encoded:
        size_m = pillars.points.new_tensor([grid.voxel_m, grid.voxel_m, grid.slice_m] * 2)
        fullness = pillars.count.float().log()[pillars.pillar, None] / 2
        rows = torch.cat([2 * pillars.offsets() / size_m, fullness], dim=1)
        for layer in self.layers:
            rows = layer(rows).relu()
            rows = torch.cat([rows, pillar_max(rows, pillars).index_select(0, pillars.pillar)], 1)
        return Encoded(pillar_max(self.out(rows), pillars).relu().float())


class AbsoluteEncoder(nn.Module):
    """PointPillars' encoder as OpenCOOD's checkpoints expect it.

    OpenCOOD pads each pillar to `max_points` with rows of zeros, which take part in the batch
    norm and in the maximum. Here one row stands for them all.
    """

    def __init__(self, features: int, max_points: int) -> None:
        super().__init__()
        self.max_points = max_points
        self.linear = nn.Linear(10, features, bias=False)
        self.norm = nn.BatchNorm1d(features, eps=1e-3)

    def forward(self, pillars: PillarTensors, grid: Grid) -> Encoded:
        inputs = torch.cat([pillars.points, pillars.offsets()], dim=1)
        # Coordinates of 100 m lose their decimetres in bf16.
        with torch.autocast(inputs.device.type, enabled=False):
            mean, variance = self._moments(inputs, len(pillars.count) * self.max_points)
            scale = self.norm.weight * torch.rsqrt(variance + self.norm.eps)
            padding = self.norm.bias - mean * scale  # what the norm makes of a row of zeros
            top = pillar_max(F.linear(inputs, self.linear.weight * scale[:, None]), pillars)
        padded = (pillars.count < self.max_points)[:, None]
        return Encoded((torch.where(padded, top.relu(), top) + padding).relu())

    def _moments(self, inputs: torch.Tensor, slots: int) -> tuple[torch.Tensor, torch.Tensor]:
        """The norm's mean and variance. In training, those of all `slots`, the padded ones too."""
        norm = self.norm
        assert norm.running_mean is not None and norm.running_var is not None
        if not norm.training or slots < 2:
            return norm.running_mean, norm.running_var
        rows = self.linear(inputs)
        mean = rows.sum(dim=0) / slots
        squares = (rows - mean).square().sum(dim=0) + (slots - len(rows)) * mean.square()
        with torch.no_grad():
            assert norm.momentum is not None and norm.num_batches_tracked is not None
            norm.running_mean.lerp_(mean, norm.momentum)
            norm.running_var.lerp_(squares / (slots - 1), norm.momentum)
            norm.num_batches_tracked += 1
        return mean, squares / slots
