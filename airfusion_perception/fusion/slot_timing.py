"""AirComp against the deadline on a channel with slots.

Each change of direction takes a new slot, so senders do not report their loads. The ego sets the
SNR from its own estimates, and a sender that would pass its budget turns its power down.
"""

import math
from bisect import bisect_left
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.fusion.blocks import Blocks
from airfusion_perception.fusion.packets import list_bits
from airfusion_perception.fusion.timing import SENDERS_PER_VOXEL, AirCompTiming
from airfusion_perception.radio import control
from airfusion_perception.radio.channel import Channel
from airfusion_perception.radio.slots import SLOT_SYMBOLS, USABLE_SYMBOLS

_FRESH = 0.95  # the senders go on for another slot while their estimates keep this correlation
_LONGEST_ROUND = 16  # slots
_MOST_BEAMS = 6  # pilots through combiners that fit beside a grant


def timing_for(channel: Channel) -> type[AirCompTiming]:
    return SlotTiming if channel.slots else AirCompTiming


class SlotTiming(AirCompTiming):
    """After the lists come rounds: the ego's grant and pilots, then the senders' data."""

    def has_time_for(self, agent: int, cells: NDArray) -> bool:
        if len(cells) > self._share:
            return False
        senders = len(self._senders)
        bits = list_bits(cells, self._medium) + self.code.level_bits
        feedback = math.ceil(min(bits / self._uplink[agent] / SLOT_SYMBOLS, 1e9))
        voxels = len(cells) * max(senders / SENDERS_PER_VOXEL, 1)
        return feedback + self._slots_for(voxels, senders, [agent]) <= self._slots_left()

    def voxels_in_time(self, senders: list[int]) -> float:
        if (slots := self._slots_left()) == math.inf:
            return slots
        voxels = range(1, int(slots * USABLE_SYMBOLS / self.block_symbols * self.block_voxels) + 1)
        return bisect_left(
            voxels, True, key=lambda n: self._slots_for(n, len(senders), senders) > slots
        )

    def schedule(self, blocks: Blocks, frame_bits: int, pairing_bits: NDArray) -> NDArray:
        senders = blocks.senders
        bits = pairing_bits + self.code.level_bits
        bits[0] += frame_bits
        return np.array(
            self._medium.reserve_rounds(bits, self.block_symbols, senders, self._round_symbols)
        )

    def _grant_is_dear(self) -> bool:
        return False  # it takes whole slots, however short it is

    @cached_property
    def _round_symbols(self) -> int:
        """The usable symbols of the senders' slots between two slots of the ego's."""
        channel = self._medium.channel
        ages_ms = SLOT_SYMBOLS * np.arange(1, _LONGEST_ROUND + 1) / channel.symbols_per_ms
        drift = np.exp(-((2 * np.pi * channel.frequency_offset_hz / 1e3 * ages_ms) ** 2) / 2)
        slots = int(np.cumprod(channel.correlation(ages_ms) * drift >= _FRESH).sum())
        if channel.antennas > 1:
            slots = min(slots, _MOST_BEAMS * self.block_symbols // USABLE_SYMBOLS)
        return USABLE_SYMBOLS * max(slots, 1)

    def _slots_left(self) -> float:
        left = self._medium.symbols_left("grant")
        return left if left == math.inf else left // SLOT_SYMBOLS

    def _slots_for(self, voxels: float, senders: int, links: list[int]) -> int:
        """The slots of grants and data, if all `senders` have links like the worst of `links`."""
        blocks = math.ceil(voxels / self.block_voxels)
        symbols = blocks * self.block_symbols
        # Every round but the last ends with a symbol of the senders' pilots.
        rounds = max(math.ceil((symbols - 1) / (self._round_symbols - 1)), 1)
        bits = voxels * sum(self._grant_bits_per_voxel(senders)) + blocks * self.code.level_bits
        bits += 2 * control.HEADER_BITS + voxels * math.log2(blocks * self.block_voxels / voxels)
        grant = min(bits / rounds / self._downlink[links].min() / SLOT_SYMBOLS, 1e9)
        pilots = 1 / USABLE_SYMBOLS
        data = math.ceil((symbols + rounds - 1) / USABLE_SYMBOLS)
        return rounds * math.ceil(grant + pilots) + data
