"""The protocol for the shortest frames, in which the pairing goes ahead of the lists.

If the senders are kept apart and each gets equally many subcarriers, VoCa-PPA needs nothing from
the lists. One message then gives each helper its subcarriers for both the list and the data.
Nothing is added in the air, so no common SNR has to be agreed. Each helper ends its list with
its load, from which the ego knows the scale of its symbols.
"""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.features.voxels import Voxels
from airfusion_perception.fusion.packets import send_lists
from airfusion_perception.protocol.blocks import Blocks
from airfusion_perception.protocol.pairing import Assignment, costs_ahead, pair_voxels
from airfusion_perception.protocol.power import OwnSnr, PowerControl
from airfusion_perception.protocol.schedule import Layout, Schedule
from airfusion_perception.protocol.variants.base import Protocol
from airfusion_perception.radio import control

_CHOICE_GAIN = 1.3  # about how much faster chosen subcarriers are than random ones
_MARGIN = 0.95  # the share of its estimated rate that a helper counts on


class PairingFirst(Protocol):
    """The frame uses only one coherence interval, because the pairing is valid no longer."""

    name = "pairing_first"

    @property
    def _places(self) -> int:
        """The number of subcarriers that each sender gets."""
        return self.timing.block_voxels // len(self.timing.senders)

    @property
    def _owner(self) -> NDArray:
        """The sender of each place in a block."""
        return np.repeat(self.timing.senders, self._places)

    def expected_rows(self) -> float:
        """How many rows each helper can expect to get through."""
        timing, senders = self.timing, self.timing.senders
        symbols = timing.shannon.symbols_in_interval(senders, timing.pilot_repeats(senders))
        rate = timing.carrier.expected_downlink("grant", senders)[senders].min()
        return self._split_time(max(symbols - math.ceil(self._pairing_bits() / rate), 0))[2]

    def expects_to_deliver(self, rows: float) -> bool:
        return rows <= self.expected_rows()

    def start(self) -> bool:
        carrier, senders = self.timing.shannon, self.timing.senders
        carrier.send_pilots(senders, self.timing.pilot_repeats(senders))
        sparsity = self._owner == np.arange(carrier.agents)[:, None]
        pairing = self.scheme.pair(sparsity[None], costs_ahead(carrier, 1))
        subcarriers = np.sort(pairing.subcarrier.reshape(-1, self._places)).reshape(1, -1)
        self._pairing = replace(pairing, subcarrier=subcarriers)
        if not carrier.broadcast("grant", self._pairing_bits(), senders):
            return False
        self._rates = carrier.assign(self._owner, subcarriers[0])
        left = min(carrier.timeline.left("feedback"), carrier.timeline.left_in_interval())
        self._blocks, self._list_symbols, _ = self._split_time(left)
        return True

    def has_time_for(self, agent: int, rows: float, list_bits: float) -> bool:
        if rows > self._blocks * self._places:
            return False
        bits = list_bits + self.timing.code.level_bits
        return bits <= _MARGIN * self._rates[agent] * self._list_symbols

    def collect_lists(self, selected: Voxels) -> Voxels:
        timing = self.timing
        return send_lists(selected, timing.medium, timing.code.level_bits, self._list_symbols)

    def layout(self, listed: Voxels) -> Layout:
        """Each sender distributes its rows over the blocks in turn, on its own subcarriers."""
        count, owner = min(self._blocks, np.bincount(listed.agent).max()), self._owner
        order = np.argsort(listed.cell, kind="stable")
        turn = np.arange(len(order)) - listed.agent.searchsorted(listed.agent)
        agent, (place, block) = listed.agent[order], np.divmod(turn[order], count)
        everyone, heard = np.arange(listed.agents), np.array(listed.senders())
        subsets = agent == everyone[:, None], heard[:, None] == everyone, heard.searchsorted(agent)
        blocks = Blocks(*subsets, block, owner.searchsorted(agent) + place, np.zeros(count, int))
        return Layout(listed, np.argsort(order), listed.cell[order], blocks, len(owner))

    def schedule(self, layout: Layout) -> Schedule | None:
        count = len(layout.blocks.mix)
        interval = self.timing.shannon.reserve_blocks(count, self.timing.block_symbols)
        return layout.in_time(np.array(interval))

    def pair(self, schedule: Schedule, sender_power: NDArray) -> Assignment:
        return pair_voxels(schedule, sender_power, self.timing.carrier, lambda *_: self._pairing)

    def power_control(self, assignment: Assignment) -> PowerControl:
        return OwnSnr.of(assignment, self.timing.carrier, self.timing.code, self.scheme.iq)

    def _pairing_bits(self) -> int:
        counts = np.full((1, len(self.timing.senders)), self._places)
        subcarriers = self.timing.carrier.channel.subcarriers
        return control.pairing_bits(counts, subcarriers, True, self.scheme.in_order)[0]

    def _split_time(self, left: float) -> tuple[int, float, float]:
        """The blocks and list symbols that bring each helper the most rows, and those rows."""
        timing, senders = self.timing, self.timing.senders
        rate = _CHOICE_GAIN * timing.carrier.expected_uplink("feedback", senders)[senders].mean()
        blocks = np.arange(1, max(left // timing.block_symbols, 1) + 1)
        list_symbols = (left - blocks * timing.block_symbols).clip(0)
        once, each = timing.carrier.list_code.typical_bits
        rows = np.minimum(blocks * self._places, (rate * list_symbols - once) / each)
        best = rows.argmax()
        return int(blocks[best]), list_symbols[best], rows[best]
