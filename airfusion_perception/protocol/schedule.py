"""Which voxels go on the air, in which block, and when."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.features.voxels import Voxels
from airfusion_perception.protocol.blocks import Blocks


@dataclass(frozen=True)
class Layout:
    """The senders' rows on V voxels, cut into blocks of at most `block_voxels`."""

    sent: Voxels
    voxel: NDArray  # [rows], which of the V voxels each row goes on
    cell: NDArray  # [V], ascending. If the senders are kept apart, a cell comes once for each
    blocks: Blocks
    block_voxels: int

    def in_time(self, interval: NDArray) -> "Schedule | None":
        """The blocks that were given the coherence intervals `interval`. None if there are none."""
        if not len(interval):
            return None
        whole = Schedule(**vars(self), interval=interval)
        kept = self.blocks.block < len(interval)
        if kept.all():
            return whole
        rows = kept[self.voxel]
        return replace(
            whole,
            sent=self.sent.take(rows),
            voxel=kept.cumsum()[self.voxel[rows]] - 1,
            cell=self.cell[kept],
            blocks=self.blocks.first(len(interval)),
        )

    def occupancy(self) -> NDArray:
        """bool [K, V], who has a row on each voxel. Under naive AirComp, others transmit too."""
        occupied = np.zeros_like(self.blocks.sparsity)
        occupied[self.sent.agent, self.voxel] = True
        return occupied

    def entry_of_row(self) -> NDArray:
        """[rows], the number of each row's entry in the sparsity pattern."""
        entries = np.flatnonzero(self.blocks.sparsity)
        return np.searchsorted(entries, self.sent.agent * len(self.cell) + self.voxel)


@dataclass(frozen=True)
class Schedule(Layout):
    """Blocks whose airtime is reserved, before the pairing and the power control."""

    interval: NDArray  # [B], the coherence interval of each block
