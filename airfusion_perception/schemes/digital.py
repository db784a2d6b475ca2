"""The paper's digital baseline."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.features.statistics import USUAL_BITS
from airfusion_perception.features.voxels import Voxels
from airfusion_perception.fusion.agents import Agents
from airfusion_perception.fusion.exchange import Exchange
from airfusion_perception.fusion.packets import PacketRoom, send_lists
from airfusion_perception.fusion.scheme import FeatureBits, FeatureScheme, unheard
from airfusion_perception.fusion.selection import best_that_fit
from airfusion_perception.radio.medium import Medium, carrier_of
from airfusion_perception.schemes.waiver import LIST_BITS_PER_CELL, DenseScheme


class Digital(DenseScheme, FeatureScheme):
    """Every sender quantises every voxel that is not waived, empty or not, in raster order.

    As under naive AirComp, the ego needs the senders' lists, and they need the ego's.
    """

    name = "digital"

    bits: FeatureBits = None

    def exchange(self, agents: Agents, medium: Medium) -> Exchange:
        listed = offered = self.offer(agents)
        bits = self.bits or USUAL_BITS
        voxel_bits = bits * offered.values.shape[1]
        if len(offered.cell) and carrier_of(medium).control_on_air:
            listed = send_lists(self._sized(offered, voxel_bits, agents, medium), medium)
        nothing = Exchange(self.deliver(agents, offered.none()), left_out=tuple(offered.senders()))
        if not len(listed.cell):
            return nothing
        cell, senders = self.unwaived_cells(listed, agents), listed.senders()
        if not medium.broadcast("grant", self.announcement_bits(cell, medium), senders):
            return nothing
        message_bits = np.bincount(senders, minlength=medium.agents) * len(cell) * voxel_bits
        arrived = (medium.send("data", message_bits) / voxel_bits + 1e-9).astype(int)
        sent = listed.take(np.searchsorted(cell, listed.cell) < arrived[listed.agent])
        coarse = replace(sent, values=agents.statistics.quantise(sent.values, bits))
        left_out = unheard(offered.agent, sent.agent)
        return Exchange(self.deliver(agents, coarse), cell[: arrived.max()], left_out, sent)

    def _sized(self, offered: Voxels, voxel_bits: int, agents: Agents, medium: Medium) -> Voxels:
        """The rows that there is time for, given that each costs every sender a payload."""
        senders = self.possible_senders(agents)
        room = PacketRoom(medium, senders)

        def fits(agent: int, cells: NDArray) -> bool:
            return room.fits(
                agent, cells, len(senders) * len(cells) * (voxel_bits + LIST_BITS_PER_CELL / 2)
            )

        return best_that_fit(offered, fits)
