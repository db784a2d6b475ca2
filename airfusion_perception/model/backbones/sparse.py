"""A backbone that works on the occupied cells alone, so that empty ones cost nothing.

Its convolutions are submanifold ones (Graham and van der Maaten, 2017): they have outputs only
where they have inputs. They are written as a gather and a matrix product, since spconv needs a
build for each CUDA version and has no backward pass on a CPU.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
import torch.nn.functional as F
from torch import nn

from airfusion_perception.model.backbones.base import Backbone
from airfusion_perception.model.config import ModelConfig, Stage
from airfusion_perception.model.maps import Maps
from airfusion_perception.model.padding import padded_length

_TAPS = 9  # of a 3 x 3 kernel


@dataclass(frozen=True)
class Sites:
    """N distinct cells in a batch of maps. Their features have `size` rows; the rest is padding."""

    shape: tuple[int, int, int]  # maps, height, width
    number: torch.Tensor  # [N], (map * height + row) * width + column

    @property
    def size(self) -> int:
        return padded_length(len(self.number) + 1, 32)

    def coarser(self, stride: int) -> tuple["Sites", torch.Tensor]:
        """The occupied squares of `stride` cells, and which of them each site is in [N]."""
        maps, height, width = self.shape
        shape = maps, -(-height // stride), -(-width // stride)
        which, row, column = self._places
        number = (which * shape[1] + row // stride) * shape[2] + column // stride
        squares, square = number.unique(return_inverse=True)
        return Sites(shape, squares), square

    def slots(self, square: torch.Tensor, stride: int) -> torch.Tensor:
        """Each site's index [N] if the cells of those squares are numbered square by square."""
        _, row, column = self._places
        return (square * stride + row % stride) * stride + column % stride

    def neighbours(self) -> torch.Tensor:
        """For each row, the rows of the 3 x 3 cells around it [size, 9]; `size` where empty."""
        maps, height, width = self.shape
        which, row, column = self._places
        # A border of empty cells keeps the rows and the maps apart.
        place = (which * (height + 2) + row + 1) * (width + 2) + column + 1
        table = place.new_full((maps * (height + 2) * (width + 2),), self.size, dtype=torch.int32)
        table[place] = torch.arange(len(place), dtype=torch.int32, device=place.device)
        steps = torch.arange(-1, 2, device=place.device)
        around = table[place[:, None] + (steps[:, None] * (width + 2) + steps).flatten()].long()
        return F.pad(around, (0, 0, 0, self.size - len(place)), value=self.size)

    @cached_property
    def _places(self) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        _, height, width = self.shape
        line = self.number // width
        return line // height, line % height, self.number % width


class _Neighbourhoods(torch.autograd.Function):
    """Concatenates each row of [size, C] with those of its neighbours, to [size, 9 C].

    Neighbourhood is symmetric, so the backward pass is also a gather, with the kernel mirrored.
    """

    @staticmethod
    def forward(ctx: Any, rows: torch.Tensor, neighbours: torch.Tensor) -> torch.Tensor:
        ctx.save_for_backward(neighbours)
        return F.pad(rows, (0, 0, 0, 1)).index_select(0, neighbours.flatten()).view(len(rows), -1)

    @staticmethod
    def backward(ctx: Any, *gradients: torch.Tensor) -> tuple[torch.Tensor, None]:
        (neighbours,) = ctx.saved_tensors
        size = len(neighbours)
        mirrored = torch.arange(_TAPS - 1, -1, -1, device=neighbours.device)
        # The last row is padding, whose gradient is 0. It stands in for the empty cells.
        taps = neighbours.clamp(max=size - 1) * _TAPS + mirrored
        return F.embedding_bag(taps, gradients[0].reshape(size * _TAPS, -1), mode="sum"), None


class _Block(nn.Module):
    """A residual block: a layer norm, a 3 x 3 convolution, a ReLU and a 1 x 1 convolution."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.norm = nn.LayerNorm(width)
        self.conv = nn.Linear(_TAPS * width, width)
        self.mix = nn.Linear(width, width)

    def forward(self, rows: torch.Tensor, neighbours: torch.Tensor) -> torch.Tensor:
        around = _Neighbourhoods.apply(self.norm(rows).to(rows.dtype), neighbours)
        return rows + self.mix(self.conv(around).relu_())


class _Stage(nn.Module):
    def __init__(self, inputs: int, stage: Stage, total_stride: int) -> None:
        super().__init__()
        self.stride, self.total_stride, self.up_width = stage.stride, total_stride, stage.up_width
        self.down = nn.Linear(stage.stride**2 * inputs, stage.width)
        self.blocks = nn.ModuleList(_Block(stage.width) for _ in range(stage.layers))
        self.norm = nn.LayerNorm(stage.width)
        self.up = nn.Linear(stage.width, total_stride**2 * stage.up_width)

    def forward(
        self, rows: torch.Tensor, sites: Sites, site: torch.Tensor
    ) -> tuple[torch.Tensor, Sites, torch.Tensor]:
        """The stage's features, its coarser sites, and the index among them of each `site` [N]."""
        if self.stride > 1:
            finer, own = sites, rows[: len(sites.number)]
            sites, square = finer.coarser(self.stride)
            slot, site = finer.slots(square, self.stride), square[site]
            cells = rows.new_zeros(sites.size * self.stride**2, rows.shape[1])
            rows = cells.scatter_add_(0, slot[:, None].expand_as(own), own).view(sites.size, -1)
        rows, neighbours = self.down(rows), sites.neighbours()
        for block in self.blocks:
            rows = block(rows, neighbours)
        return self.norm(rows), sites, site

    def raised(self, rows: torch.Tensor, finest: Sites, site: torch.Tensor) -> torch.Tensor:
        """Upsample to the N `finest` sites by a transposed convolution, to [N, up_width]."""
        slot = finest.slots(site, self.total_stride)[:, None]
        return self.up(rows).view(-1, self.up_width).gather(0, slot.expand(-1, self.up_width))


class SparseStages(nn.Module):
    """Strided stages, whose outputs are upsampled to the input's cells and concatenated."""

    def __init__(self, inputs: int, stages: Sequence[Stage]) -> None:
        super().__init__()
        self.width = sum(stage.up_width for stage in stages)
        self.stages, stride = nn.ModuleList(), 1
        for stage in stages:
            stride *= stage.stride
            self.stages.append(_Stage(inputs, stage, stride))
            inputs = stage.width

    def forward(self, rows: torch.Tensor, finest: Sites) -> torch.Tensor:
        """The rows [N, inputs] of the sites -> [N, width]."""
        site = torch.arange(len(rows), device=rows.device)
        rows, sites, joined = F.pad(rows, (0, 0, 0, finest.size - len(rows))), finest, []
        for stage in self.stages:
            assert isinstance(stage, _Stage)
            rows, sites, site = stage(rows, sites, site)
            joined.append(stage.raised(rows, finest, site))
        return torch.cat(joined, dim=1).relu_()


class SparseBackbone(SparseStages, Backbone):  # type: ignore[misc]
    """The backbone of the default model. Its output has the same cells as its input."""

    def __init__(self, channels: int, config: ModelConfig) -> None:
        super().__init__(channels, config.stages)
        self.coarsest_stride = math.prod(stage.stride for stage in config.stages)

    def run_batch(self, fused: Maps) -> Maps:
        fused, grid = fused.coalesced(), fused.grid
        number = torch.as_tensor(fused.cell, device=fused.values.device)
        sites = Sites((fused.frames, grid.height, grid.width), number)
        return replace(fused, values=self(fused.values, sites))
