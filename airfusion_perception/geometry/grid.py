"""The grid of voxels that all agents share."""

from typing import Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from airfusion_perception.common.settings import Settings

MAX_CELLS = 2**23  # 60 times OPV2V's grid
Range = tuple[float, float, float, float, float, float]


class Grid(Settings):
    """Square columns of `voxel_m`, cut into `slices` of equal height. One slice makes pillars.

    A voxel's number, its cell, is `(slice * height + row) * width + column`, with rows along y.
    """

    range_m: Range = Field(
        default=(-140.8, -40.0, -3.0, 140.8, 40.0, 1.0),
        description="The region around the ego, as [x_min, y_min, z_min, x_max, y_max, z_max] in "
        "metres.",
    )
    voxel_m: float = Field(
        default=0.4, ge=0.01, le=10, description="The side of a voxel in metres."
    )
    slices: int = Field(
        default=1, ge=1, le=64, description="The number of equal slices in height. 1 gives pillars."
    )

    @model_validator(mode="after")
    def _check_size(self) -> Self:
        spans = np.subtract(self.range_m[3:], self.range_m[:3])
        if min(spans[:2]) < self.voxel_m or spans[2] <= 0:
            raise ValueError(
                f"grid.range_m={list(self.range_m)} is empty. "
                "Give [x_min, y_min, z_min, x_max, y_max, z_max]."
            )
        if self.slices * spans[0] * spans[1] / self.voxel_m**2 > MAX_CELLS:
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
        return self.slices * self.height * self.width

    @property
    def slice_m(self) -> float:
        return (self.range_m[5] - self.range_m[2]) / self.slices

    def locate(self, cell: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """The slice, the row and the column of cells."""
        line, column = np.divmod(cell, self.width)
        return *np.divmod(line, self.height), column

    def centres(self, cell: NDArray) -> NDArray:
        """The (x, y) of the centres of cells, [N, 2]."""
        _, row, column = self.locate(cell)
        return (np.column_stack([column, row]) + 0.5) * self.voxel_m + self.range_m[:2]

    def centre_heights(self, cell: NDArray) -> NDArray:
        """The z of the centres of cells, [N]."""
        return self.range_m[2] + (cell // (self.height * self.width) + 0.5) * self.slice_m

    def part(self, row: int, column: int, height: int, width: int) -> "Grid":
        """The grid of `height` rows and `width` columns from this row and column on."""
        x, y, z_min, _, _, z_max = self.range_m
        (x_min, x_max), (y_min, y_max) = (
            (low + first * self.voxel_m, low + (first + count) * self.voxel_m)
            for low, first, count in ((x, column, width), (y, row, height))
        )
        return self.replace(range_m=(x_min, y_min, z_min, x_max, y_max, z_max))

    def coarser(self, stride: int) -> "Grid":
        """The grid of a map with `stride` voxels to the side of a cell. It covers this one."""
        height, width = (-(-cells // stride) * stride for cells in (self.height, self.width))
        return self.part(0, 0, height, width).replace(voxel_m=stride * self.voxel_m, slices=1)

    def around(self, cell: NDArray, margin: int, step: int) -> tuple["Grid", NDArray]:
        """The part of the grid whose columns reach `margin` beyond these cells [N] on each side.

        It starts and ends on a multiple of `step`. Returns it, and the cells' numbers in it.
        """
        line, column = np.divmod(cell, self.width)
        first = max(int(column.min()) - margin, 0) // step * step
        last = min(-(-(int(column.max()) + 1 + margin) // step) * step, self.width)
        width = last - first
        return self.part(0, first, self.height, width), line * width + column - first
