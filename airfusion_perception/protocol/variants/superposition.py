"""The paper's protocol: all senders of a voxel share a subcarrier, and the air adds them up."""

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.features.voxels import Voxels
from airfusion_perception.protocol.schedule import Layout, Schedule
from airfusion_perception.protocol.variants.base import Protocol


class Superposition(Protocol):
    """The grant first tells each helper which of its voxels it shares, and with whom."""

    name = "superposition"

    def has_time_for(self, agent: int, cells: NDArray) -> bool:
        return self.timing.has_time_for(agent, cells)

    def layout(self, listed: Voxels) -> Layout:
        cell, sparsity = self.scheme.transmitters(listed, self.agents)
        voxel, timing = np.searchsorted(cell, listed.cell), self.timing
        return Layout(listed, voxel, cell, timing.cut(sparsity), timing.block_voxels)

    def schedule(self, layout: Layout) -> Schedule | None:
        bits = self.scheme.grant_bits(layout.blocks, layout.cell, self.timing)
        return layout.in_time(self.timing.reserve(layout.blocks, *bits))
