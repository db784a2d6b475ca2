"""Naive AirComp, the paper's baseline over the air."""

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.features.voxels import Voxels
from airfusion_perception.fusion.agents import Agents
from airfusion_perception.protocol.airfusion import AirComp
from airfusion_perception.protocol.blocks import Blocks
from airfusion_perception.protocol.timing.base import Timing
from airfusion_perception.schemes.waiver import LIST_BITS_PER_CELL, DenseScheme
from airfusion_perception.solver import Pairing, solve


class Naive(DenseScheme, AirComp):
    """Every sender transmits on every voxel that is not waived, with zeros where it sees nothing.

    The ego still needs the senders' lists, to know which voxels are empty and by how many agents
    to divide. The scheme pays for them, except on the paper's control channel.
    """

    name = "naive"

    def feedback(self, selected: Voxels, timing: Timing) -> Voxels:
        if timing.carrier.control_on_air:
            return super().feedback(selected, timing)
        if self.power_control != "nominal":
            senders = np.bincount(selected.senders(), minlength=selected.agents)
            timing.medium.send("feedback", timing.code.level_bits * senders)
        return selected

    def transmitters(self, admitted: Voxels, agents: Agents) -> tuple[NDArray, NDArray]:
        cell = self.unwaived_cells(admitted, agents)
        sparsity = np.zeros((admitted.agents, len(cell)), bool)
        sparsity[admitted.senders()] = True
        return cell, sparsity

    def grant_bits(self, blocks: Blocks, cell: NDArray, timing: Timing) -> tuple[int, NDArray]:
        return self.announcement_bits(cell, timing.medium), np.zeros(len(blocks.mix), int)

    def grant_bits_per_voxel(self, senders: int) -> tuple[float, float]:
        return LIST_BITS_PER_CELL if self.waiver == "frame" else 0, 0

    def pair(self, sparsity: NDArray, cost: NDArray) -> Pairing:
        return solve(sparsity, cost, "vanilla")
