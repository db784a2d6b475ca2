"""The tuned digital baseline, which sends the same selected voxels as AirFusion."""

from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray

from airfusion_perception.features.statistics import USUAL_BITS
from airfusion_perception.features.voxels import Voxels
from airfusion_perception.fusion.agents import Agents
from airfusion_perception.fusion.exchange import Exchange
from airfusion_perception.fusion.packets import PacketRoom, send_packets
from airfusion_perception.fusion.scheme import FeatureBits, FeatureScheme, unheard
from airfusion_perception.fusion.selection import merit
from airfusion_perception.radio.medium import Medium, carrier_of


class DigitalSparse(FeatureScheme):
    """Each sender quantises only the voxels that it occupies, and sends the best first."""

    name = "digital_sparse"

    bits: FeatureBits = None

    def exchange(self, agents: Agents, medium: Medium) -> Exchange:
        offered = self.offer(agents)
        bits = self._bit_depths(offered, agents, medium)
        payload_bits = bits[offered.agent] * offered.values.shape[1]
        depth_bits = 0 if self.bits else carrier_of(medium).list_code.depth_bits
        rows = offered.agent, offered.cell, merit(offered), payload_bits
        sent = offered.take(send_packets(*rows, medium, depth_bits))
        parts = sent.values.split(np.bincount(sent.agent, minlength=sent.agents).tolist())
        coarse = torch.cat(list(map(agents.statistics.quantise, parts, bits.tolist())))
        return Exchange(
            self.deliver(agents, replace(sent, values=coarse)),
            np.unique(sent.cell),
            unheard(offered.agent, sent.agent),
            sent,
        )

    def _bit_depths(self, offered: Voxels, agents: Agents, medium: Medium) -> NDArray:
        """Each sender's bits per feature [K], which it announces in its first list.

        Sending more voxels helps more than finer steps. So a sender takes the most bits at which it
        expects all of its voxels to fit, and one bit if there is none.
        """
        bits = np.full(offered.agents, self.bits or USUAL_BITS)
        if self.bits is None and len(offered.cell):
            room = PacketRoom(medium, self.possible_senders(agents))
            for k in offered.senders():
                cells = offered.cell[offered.agent == k]
                features = len(cells) * offered.values.shape[1]
                while bits[k] > 1 and not room.fits(k, cells, bits[k] * features):
                    bits[k] -= 1
        return bits
