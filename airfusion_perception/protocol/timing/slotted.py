"""The timing of AirComp on a channel with slots.

Each change of direction takes a new slot, so senders do not report their loads. The ego sets the
SNR from its own estimates, and a sender that would exceed its budget reduces its power.
"""

import math
from bisect import bisect_left
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.protocol.blocks import Blocks
from airfusion_perception.protocol.timing.base import SENDERS_PER_VOXEL, Timing
from airfusion_perception.radio import control
from airfusion_perception.radio.links.slotted.carrier import SlotCarrier
from airfusion_perception.radio.links.slotted.prediction import MAX_PILOTS
from airfusion_perception.radio.slots import SLOT_SYMBOLS, USABLE_SYMBOLS

_RETRANSMITTED = 0.2  # of a long grant: a tenth of its blocks fail, and are resent at half the rate
_MAX_LIST_SLOTS = 1000  # bounds the work under a deadline that is practically unlimited


class SlotTiming(Timing):
    """After the lists come rounds: the ego's grant and pilots, then the senders' data."""

    def list_symbols(self) -> float:
        """The lists also have to leave one slot for the grant and one for the data."""
        return min(super().list_symbols(), (self._slots_left() - 2) * SLOT_SYMBOLS)

    def has_time_for(self, agent: int, rows: float, list_bits: float) -> bool:
        if rows > self._max_cells or self._slots_left() == math.inf:
            return rows <= self._max_cells
        feedback, senders = self._feedback_slots(agent, list_bits + self.code.level_bits)
        voxels = rows * max(senders / SENDERS_PER_VOXEL, 1)
        blocks = math.ceil(voxels / self.block_voxels)
        subset_bits, pairing_bits = (voxels * n for n in self.setup.grant_bits_per_voxel(senders))
        pairing_bits += voxels * math.log2(blocks * self.block_voxels / voxels)  # idle subcarriers
        frame_bits = 2 * control.HEADER_BITS + subset_bits
        slots = self._slots_for(blocks, frame_bits, pairing_bits / blocks, [agent])
        return feedback + slots <= self._slots_left()

    def voxels_in_time(self, senders: list[int], sparsity: NDArray) -> float:
        """The grant starts with the subsets of all voxels, even if only some blocks then fit."""
        if (slots := self._slots_left()) == math.inf:
            return slots
        own = sparsity & np.isin(np.arange(len(sparsity)), senders)[:, None]
        blocks = self.cut(own[:, own.any(axis=0)])
        counts, in_order = blocks.subset_counts(), not self.setup.grant_bits_per_voxel(2)[1]
        frame_bits = self.code.subset_bits(blocks.patterns, counts.sum(axis=0))
        subcarriers, dealt = self.carrier.channel.subcarriers, self.setup.cut == "dealt"
        block_bits = control.pairing_bits(counts, subcarriers, dealt, in_order).mean()
        fitting = bisect_left(
            range(1, len(counts) + 1),
            True,
            key=lambda n: self._slots_for(n, frame_bits, block_bits, senders) > slots,
        )
        return int(counts[:fitting].sum())

    def reserve(self, blocks: Blocks, frame_bits: int, pairing_bits: NDArray) -> NDArray:
        senders = blocks.senders
        bits = pairing_bits + self.code.level_bits
        bits[0] += frame_bits
        return np.array(
            self._slotted.reserve_rounds(bits, self.block_symbols, senders, self._round_symbols)
        )

    @property
    def _slotted(self) -> SlotCarrier:
        assert isinstance(self.carrier, SlotCarrier)
        return self.carrier

    def _feedback_slots(self, agent: int, bits: float) -> tuple[float, int]:
        """The slots that the lists take if this helper's has so many bits, and their number."""
        if not self.carrier.control_on_air:
            return math.ceil(min(bits / self._uplink[agent] / SLOT_SYMBOLS, 1e9)), len(self.senders)
        capacity, cycle_slots = self._list_capacity
        if (last := int(np.searchsorted(capacity[:, agent], bits))) == len(capacity):
            return math.inf, 1
        return max(last + 1, cycle_slots), int(np.count_nonzero(capacity[-1]))

    @cached_property
    def _list_capacity(self) -> tuple[NDArray, int]:
        """The list bits [slots, K] that each helper can have sent by the end of each slot.

        Also returns the slots until all have had a turn. A helper whose first turn would come too
        late sends no list.
        """
        carrier, slots = (
            self._slotted,
            int(min(self.list_symbols() / SLOT_SYMBOLS, _MAX_LIST_SLOTS)),
        )
        if slots < 1 or not (schedule := carrier.blind_schedule(self.senders)):
            return np.zeros((0, carrier.agents)), 0
        bits = carrier.scheduler.expected_bits(schedule, slots, carrier.channel.antennas, 1)
        return bits.cumsum(axis=0), min(schedule.cycle_slots, slots)

    @cached_property
    def _round_symbols(self) -> int:
        """The usable symbols of the senders' slots between two slots of the ego's."""
        channel, slots = self.carrier.channel, self._slotted.predictor.fresh_slots
        if channel.antennas > 1:  # each block that a round touches needs its own pilots
            slots = min(slots, MAX_PILOTS * self.block_symbols // USABLE_SYMBOLS)
        return USABLE_SYMBOLS * max(slots, 1)

    def _slots_left(self) -> float:
        left = self.carrier.timeline.left("grant")
        return left if left == math.inf else left // SLOT_SYMBOLS

    def _slots_for(
        self, blocks: int, frame_bits: float, block_bits: float, links: list[int]
    ) -> int:
        """The expected slots for the grants and data of so many blocks, on the worst `links`."""
        symbols = blocks * self.block_symbols
        # Every round but the last ends with a symbol of the senders' pilots.
        rounds = max(math.ceil((symbols - 1) / (self._round_symbols - 1)), 1)
        slot_bits = self._downlink * SLOT_SYMBOLS
        if self.carrier.channel.antennas > 1 and self.carrier.control_on_air:
            slot_bits = self._slotted.broadcast_block_bits(min(-(-blocks // rounds), MAX_PILOTS))

        def grant_slots(bits: float) -> int:
            """A grant of several slots is likely to need a request and a retransmission."""
            slots = math.ceil(min(bits / max(slot_bits[links].min(), 1e-9), 1e9))
            return slots if slots <= 2 else math.ceil(slots * (1 + _RETRANSMITTED)) + 1

        round_bits = (block_bits + self.code.level_bits) * blocks / rounds
        grants = grant_slots(frame_bits + round_bits) + (rounds - 1) * grant_slots(round_bits)
        return grants + math.ceil((symbols + rounds - 1) / USABLE_SYMBOLS)
