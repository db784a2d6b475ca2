"""Naive AirComp, the paper's baseline over the air."""

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.fusion.agents import Agents
from airfusion_perception.fusion.aircomp import AirComp
from airfusion_perception.fusion.blocks import Blocks
from airfusion_perception.fusion.medium import Medium
from airfusion_perception.fusion.voxels import Voxels
from airfusion_perception.fusion.waiver import LIST_BITS_PER_CELL, DenseScheme
from airfusion_perception.radio.control import GrantCode
from airfusion_perception.solver import Pairing, solve


class Naive(DenseScheme, AirComp):
    """Every sender transmits on every voxel that is not waived, with zeros where it sees nothing.

    The ego still needs the senders' lists, to know which voxels are empty and by how many agents
    to divide. The scheme pays for them, except on the paper's control channel.
    """

    name = "naive"

    def feedback(self, offered: Voxels, medium: Medium, code: GrantCode) -> Voxels:
        if medium.control_on_air:
            return super().feedback(offered, medium, code)
        if self.power_control != "nominal":
            senders = np.bincount(offered.senders(), minlength=offered.agents)
            medium.send("feedback", code.level_bits * senders)
        return offered

    def transmitters(self, admitted: Voxels, agents: Agents) -> tuple[NDArray, NDArray]:
        cell = self.unwaived_cells(admitted, agents)
        sparsity = np.zeros((admitted.agents, len(cell)), bool)
        sparsity[admitted.senders()] = True
        return cell, sparsity

    def grant_bits(
        self, blocks: Blocks, cell: NDArray, medium: Medium, code: GrantCode
    ) -> tuple[int, NDArray]:
        return self.announcement_bits(cell, medium), np.zeros(len(blocks.mix), int)

    def grant_bits_per_voxel(self, senders: int) -> tuple[float, float]:
        return LIST_BITS_PER_CELL if self.waiver == "frame" else 0, 0

    def pair(self, sparsity: NDArray, cost: NDArray) -> Pairing:
        return solve(sparsity, cost, "vanilla")
