"""What a scheme needs to know of a frame, and what it delivers to the ego."""

from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray

from airfusion_perception.common.errors import InputError
from airfusion_perception.common.seeds import Seed
from airfusion_perception.fusion.link import LinkReport, Radio, Voxels
from airfusion_perception.fusion.plan import Plan
from airfusion_perception.fusion.pooling import Pooling
from airfusion_perception.radio.channel import Site


@dataclass(frozen=True)
class Occasion:
    """One frame's circumstances."""

    seed: Seed
    site: Site
    grid_cells: int
    ever_occupied: NDArray | None = None  # the cells in use anywhere in the data set

    def unwaived(self, radio: Radio, occupied: NDArray) -> NDArray:
        """The cells that are sent, ascending, when `occupied` are the senders' own."""
        if not radio.sends_empty_voxels:
            return np.unique(occupied)
        if radio.link.waiver == "none":
            return np.arange(self.grid_cells)
        if self.ever_occupied is None:
            raise InputError("link.waiver=dataset works in eval and sweep only. Use frame or none.")
        return np.union1d(self.ever_occupied, occupied)


@dataclass(frozen=True)
class Schedule:
    """The plan of an over-the-air transmission with its inputs, for those who look into a block."""

    plan: Plan
    sparsity: NDArray  # [K, V]
    cost: NDArray  # [intervals, K, M]


@dataclass(frozen=True)
class Arrival:
    sent: Voxels  # the rows that got through, as their senders had them
    pooling: Pooling
    cell: NDArray  # [V], ascending
    total: torch.Tensor  # [V, L], the combined `pooling.before` as the ego receives it
    snr: NDArray  # [V], of one agent's feature; infinite where there is no noise
    report: LinkReport
    schedule: Schedule | None = None


def arrive_intact(sent: Voxels, pooling: Pooling, report: LinkReport) -> Arrival:
    cell, slot = np.unique(sent.cell, return_inverse=True)
    total = pooling.combine(pooling.before(sent), sent.on_device(slot), len(cell))
    return Arrival(sent, pooling, cell, total, np.full(len(cell), np.inf), report)
