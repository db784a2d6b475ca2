"""Batches of bird's-eye-view feature maps, stored densely or by their non-empty cells."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.typing import NDArray

from airfusion_perception.geometry.grid import Grid

Rows = tuple[NDArray, torch.Tensor]  # one frame's cells [N], and their features [N, C]


def map_shape(grid: Grid, stride: int) -> tuple[int, int]:
    """The height and width of a map that covers `grid` with `stride` voxels to a cell's side."""
    return -(-grid.height // stride), -(-grid.width // stride)


@dataclass(frozen=True)
class Maps:
    """The feature maps of several frames on one grid.

    Dense maps have `values` [B, C, H, W] and no `cell`. Sparse maps have `values` [N, C], and rows
    of the same cell add up.
    """

    grid: Grid
    frames: int
    values: torch.Tensor
    cell: NDArray | None = None  # [N], frame * grid.cells + the cell within the frame

    @classmethod
    def from_rows(cls, frames: Sequence[Rows], grid: Grid) -> "Maps":
        cell = np.concatenate([i * grid.cells + cell for i, (cell, _) in enumerate(frames)])
        return cls(grid, len(frames), torch.cat([rows for _, rows in frames]), cell)

    def dense(self, multiple: int = 1) -> torch.Tensor:
        """The maps as [B, slices * C, H, W]. Sparse ones are padded to a `multiple` of cells."""
        if self.cell is None:
            return self.values
        grid, rows = self.grid, self.values
        height, width = (multiple * cells for cells in map_shape(grid, multiple))
        frame, cell = np.divmod(self.cell, grid.cells)
        layer, row, column = grid.locate(cell)
        place = ((frame * height + row) * width + column) * grid.slices + layer
        maps = rows.new_zeros(self.frames * height * width * grid.slices, rows.shape[1])
        maps.index_add_(0, torch.as_tensor(place, device=rows.device), rows)
        return maps.view(self.frames, height, width, -1).permute(0, 3, 1, 2)

    def coalesced(self) -> "Maps":
        """The same sparse maps with one row for each cell, in ascending order."""
        assert self.cell is not None
        cell, slot = np.unique(self.cell, return_inverse=True)
        rows = self.values.new_zeros(len(cell), self.values.shape[1])
        rows.index_add_(0, torch.as_tensor(slot, device=rows.device), self.values)
        return replace(self, values=rows, cell=cell)
