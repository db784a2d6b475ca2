"""The bird's-eye grid of pillars. Cell `row * width + column` has its row along y."""

from typing import Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from airfusion_perception.common.settings import Settings

MAX_CELLS = 2**23  # 60 times OPV2V's grid
Range = tuple[float, float, float, float, float, float]


class Grid(Settings):
    range_m: Range = (-140.8, -40.0, -3.0, 140.8, 40.0, 1.0)
    voxel_m: float = Field(default=0.4, ge=0.01, le=10)

    @model_validator(mode="after")
    def _check_size(self) -> Self:
        spans = np.subtract(self.range_m[3:], self.range_m[:3])
        if min(spans[:2]) < self.voxel_m or spans[2] <= 0:
            raise ValueError(
                f"grid.range_m={list(self.range_m)} is empty. "
                "Give [x_min, y_min, z_min, x_max, y_max, z_max]."
            )
        if spans[0] * spans[1] / self.voxel_m**2 > MAX_CELLS:
            raise ValueError(
                f"The grid has more than the limit of {MAX_CELLS:,} cells. "
                "Shrink grid.range_m or raise grid.voxel_m."
            )
        return self

    @property
    def width(self) -> int:
        return round((self.range_m[3] - self.range_m[0]) / self.voxel_m)

    @property
    def height(self) -> int:
        return round((self.range_m[4] - self.range_m[1]) / self.voxel_m)

    @property
    def cells(self) -> int:
        return self.width * self.height

    def around(self, cell: NDArray, margin: int, step: int) -> tuple["Grid", NDArray]:
        """The columns within `margin` of these cells, in whole `step`s, and the cells in them."""
        row, column = np.divmod(cell, self.width)
        first = max(int(column.min()) - margin, 0) // step * step
        last = min(-(-(int(column.max()) + 1 + margin) // step) * step, self.width)
        x_min, y_min, z_min, _, y_max, z_max = self.range_m
        low, high = x_min + first * self.voxel_m, x_min + last * self.voxel_m
        return self.replace(range_m=(low, y_min, z_min, high, y_max, z_max)), row * (
            last - first
        ) + column - first

    def centres(self, cell: NDArray) -> NDArray:
        """The (x, y) of the centres of cells, [N, 2]."""
        row, column = np.divmod(cell, self.width)
        return (np.column_stack([column, row]) + 0.5) * self.voxel_m + self.range_m[:2]
