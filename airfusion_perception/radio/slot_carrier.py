"""A carrier with slots, on which the channel moves on from symbol to symbol.

An estimate is as old as the protocol leaves it. The ego therefore puts its pilots at the very end
of its slot, and the senders' analogue data comes first in theirs.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.radio.carrier import Reserved, combined
from airfusion_perception.radio.channel import complex_normal
from airfusion_perception.radio.impairments import misestimated, out_of_step
from airfusion_perception.radio.ledger import Transmission
from airfusion_perception.radio.slot_messages import SlotMessages
from airfusion_perception.radio.slots import RESOURCE_BLOCK, SLOT_SYMBOLS, USABLE_SYMBOLS


class SlotCarrier(SlotMessages):
    """Adds pilots and analogue data to the digital messages. An interval is a slot."""

    def send_pilots(self, senders: Sequence[int], repeats: int | None = None) -> bool:
        """Pilots come with every digital message, so they are sent only if some are missing."""
        heard = self._heard_at(self.timeline.interval)
        return bool((heard[list(senders)] >= 0).all()) or self._uplink_pilots(list(senders))

    def reserve_rounds(
        self, grant_bits: NDArray, symbols: int, senders: list[int], round_symbols: int
    ) -> list[int]:
        """See `Medium.reserve_rounds`."""
        timeline, wanted = self.timeline, len(grant_bits) * symbols
        paired_in, booked, times, sounded = list[int](), list[Transmission](), [], []
        going = self.send_pilots(senders)
        while going and (done := len(booked)) < wanted:
            # No block is begun that the deadline would cut off.
            wanted = min(wanted, (done + self._symbols_in_time(round_symbols)) // symbols * symbols)
            end = wanted if wanted - done <= round_symbols else done + round_symbols - 1
            if end <= done:
                break
            begun, known_in = -(-end // symbols), timeline.interval
            if not self.broadcast("grant", grant_bits[len(paired_in) : begun].sum(), senders):
                break
            paired_in += [known_in] * (begun - len(paired_in))
            beams = begun - done // symbols
            if (time := self._sound(1 if self.channel.antennas == 1 else beams)) is None:
                break
            while len(booked) < end and timeline.make_room("data", False, 1):
                times.append(timeline.now)
                sounded.append(time)
                booked.append(timeline.book("data", 1, np.zeros(self.agents)))
            going = len(booked) == end < wanted and self._uplink_pilots(senders)
        blocks = [slice(b * symbols, (b + 1) * symbols) for b in range(len(booked) // symbols)]
        self.reserved += [
            Reserved(booked[block], np.array(times[block]), np.array(sounded[block]))
            for block in blocks
        ]
        return paired_in[: len(blocks)]

    def ego_gains(self, interval: NDArray) -> NDArray:
        slots, of_block = np.unique(interval, return_inverse=True)
        known = np.empty((len(slots), *self.drawn.gains.shape[1:]), complex)
        known[:] = np.sqrt(self.drawn.path_gain)[:, None]
        for gains, slot in zip(known, slots.tolist(), strict=True):
            heard = self._heard_at(slot)
            for time in np.unique(heard[heard >= 0]).tolist():
                gains[:, heard == time] = self._estimate(time, smooth=True)[:, heard == time]
        return known[of_block]

    def ego_correlation(self, interval: NDArray) -> NDArray:
        """How much of the ego's estimates [B, K] still holds when the last B blocks are sent."""
        sent = np.array([block.time.mean() for block in self.reserved[-len(interval) :]])
        heard = np.array([self._heard_at(slot) for slot in interval.tolist()])
        return self.channel.correlation((sent[:, None] - heard) / self.channel.symbols_per_ms)

    def helper_gains(self, interval: NDArray, combiner: NDArray | None) -> NDArray:
        blocks = []
        for b, block in enumerate(self.reserved[-len(interval) :]):
            times, of_symbol = np.unique(block.sounded, return_inverse=True)
            if combiner is None:
                known = [self._estimate(time, smooth=True)[0] for time in times.tolist()]
            else:  # each block has its own pilots, and neighbours differ too much to be smoothed
                known = [self._estimate(time, False, combiner[b], b) for time in times.tolist()]
            blocks.append(np.stack(known, axis=-1).astype(np.complex64)[..., of_symbol])
        return np.stack(blocks)

    def acting_gains(self, interval: NDArray, combiner: NDArray | None) -> NDArray:
        blocks = []
        for b, block in enumerate(self.reserved[-len(interval) :]):
            gains = combined(self._rays.at(block.time), None if combiner is None else combiner[b])
            gains = out_of_step(self.channel, gains, self.drawn.seed)
            blocks.append(gains.transpose(1, 2, 0).astype(np.complex64))
        return np.stack(blocks)

    def inversion_error(self, interval: NDArray) -> NDArray:
        ages = np.array([block.time - block.sounded for block in self.reserved[-len(interval) :]])
        kept = self.channel.correlation(ages / self.channel.symbols_per_ms).mean(axis=1)
        return 2 * (1 - kept)[:, None] + self._pilot_error(smooth=self.channel.antennas == 1)

    def _symbols_in_time(self, round_symbols: int) -> int:
        """The most analogue symbols that rounds with one slot of the ego's can still hold."""
        slots, data_slots = (int(min(self.timeline.slots_left(p), 1e9)) for p in ("grant", "data"))
        in_round = round_symbols // USABLE_SYMBOLS
        data_slots = min(data_slots, slots - -(-slots // (in_round + 1)))
        return data_slots * USABLE_SYMBOLS - max(-(-data_slots // in_round) - 1, 0)

    def _sound(self, symbols: int) -> int | None:
        """End a slot of the ego's with so many pilots. Returns their time, or None without room."""
        timeline = self.timeline
        if not timeline.make_room("pilots", True, symbols):
            return None
        if idle := timeline.room("pilots", True) - symbols:
            timeline.book("grant", idle, np.zeros(self.agents))
        time = timeline.now
        timeline.book("pilots", symbols, self._power_of([0]))
        return time

    def _heard_at(self, slot: int) -> NDArray:
        """When the ego last had each agent's pilots [K], up to the end of `slot`. -1 if never."""
        heard = np.full(self.agents, -1)
        for time, senders in self._heard:
            if time < SLOT_SYMBOLS * (slot + 1):
                heard[senders] = time
        return heard

    def _pilot_error(self, smooth: bool) -> NDArray:
        """The error power of an estimate over each link's mean gain, [K]."""
        snr = self.pilot_snr * (RESOURCE_BLOCK if smooth else 1)
        return (not self.perfect) / snr.clip(1e-30)

    def _estimate(
        self, time: int, smooth: bool, combiner: NDArray | None = None, block: int = 0
    ) -> NDArray:
        """From pilots at `time`: [N, K, M], or [K, M] if they were sent through `combiner`."""
        drawn, seed = self.drawn, self.drawn.seed.child(time, block)
        gains = self._rays.at(np.array([time]))[0]
        gains = gains if combiner is None else combined(gains, combiner)
        gains = misestimated(self.channel, gains, drawn.path_gain, seed)
        shared = RESOURCE_BLOCK if smooth else 1
        noise = complex_normal(seed.rng("pilots"), (*gains.shape[:-1], gains.shape[-1] // shared))
        deviation = np.sqrt(self._pilot_error(smooth) * drawn.path_gain)[:, None]
        return gains + deviation * noise.repeat(shared, axis=-1)
