"""The paper's protocol: all senders of a voxel share a subcarrier, and the air adds them up."""

import math

import numpy as np

from airfusion_perception.features.voxels import Voxels
from airfusion_perception.protocol.schedule import Layout, Schedule
from airfusion_perception.protocol.timing.base import SENDERS_PER_VOXEL
from airfusion_perception.protocol.variants.base import Protocol


class Superposition(Protocol):
    """The grant first tells each helper which of its voxels it shares, and with whom."""

    name = "superposition"

    def expects_to_deliver(self, rows: float) -> bool:
        timing, senders = self.timing, len(self.timing.senders)
        voxels = rows * max(senders / SENDERS_PER_VOXEL, 1)
        blocks = math.ceil(voxels / timing.block_voxels)
        subset_bits = voxels * timing.setup.grant_bits_per_voxel(senders)[0]
        return timing.frame_fits(rows, subset_bits, blocks, blocks * timing.runs_per_block(blocks))

    def has_time_for(self, agent: int, rows: float, list_bits: float) -> bool:
        return self.timing.has_time_for(agent, rows, list_bits)

    def layout(self, listed: Voxels) -> Layout:
        cell, sparsity = self.scheme.transmitters(listed, self.agents)
        voxel, timing = np.searchsorted(cell, listed.cell), self.timing
        return Layout(listed, voxel, cell, timing.cut(sparsity), timing.block_voxels)

    def schedule(self, layout: Layout) -> Schedule | None:
        bits = self.scheme.grant_bits(layout.blocks, layout.cell, self.timing)
        return layout.in_time(self.timing.reserve(layout.blocks, *bits))
