"""A carrier with slots, on which the channel moves on from symbol to symbol.

An estimate is as old as the protocol leaves it. The ego therefore puts its pilots at the very end
of its slot, and the senders' analogue data comes first in theirs.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.radio.channels.base import complex_normal
from airfusion_perception.radio.channels.impairments import misestimated, out_of_step
from airfusion_perception.radio.ledger import Transmission
from airfusion_perception.radio.links.carrier import Reserved, combined
from airfusion_perception.radio.links.slotted.messages import SlotMessages
from airfusion_perception.radio.slots import RESOURCE_BLOCK, SLOT_SYMBOLS, USABLE_SYMBOLS

_FRESH = 0.95  # the senders go on for another slot while their estimates keep this correlation
_LONGEST_ROUND = 16  # slots


class SlotCarrier(SlotMessages):
    """Adds pilots and analogue data to the digital messages. An interval is a slot."""

    # Each direction's pilots can cost a whole slot, so a scheme pays for them only when it reads
    # the estimates. These two say which pilots `refresh_estimates` has left for later.
    _ego_pilots_due = False
    _helper_pilots_due: Sequence[int] = ()
    _sounded: int | None = None  # when the ego last sent pilots

    def send_pilots(self, senders: Sequence[int], repeats: int | None = None) -> bool:
        """Pilots come with every digital message, so they are sent only if some are missing."""
        heard = self._heard_at(self.timeline.interval)
        return bool((heard[list(senders)] >= 0).all()) or self._uplink_pilots(list(senders))

    def refresh_estimates(self, senders: Sequence[int], repeats: int | None) -> bool:
        self._ego_pilots_due = self._sounded != self.timeline.now - 1
        self._helper_pilots_due = list(senders) if self.reserved else ()
        return self.send_pilots(senders)

    def helper_estimates(self) -> NDArray:
        self._send_due_ego_pilots()
        if self._sounded is None:
            return self._mean_amplitudes()
        return self._estimate(self._sounded, smooth=True)[0]

    def ego_estimates(self) -> NDArray:
        if self._helper_pilots_due:
            self._uplink_pilots(list(self._helper_pilots_due))
            self._helper_pilots_due = ()
        return self.ego_gains(np.array([self.timeline.interval]))[0]

    @cached_property
    def fresh_slots(self) -> int:
        """For how many slots after the ego's pilots the senders' estimates serve, at least one."""
        channel = self.channel
        ages_ms = SLOT_SYMBOLS * np.arange(1, _LONGEST_ROUND + 1) / channel.symbols_per_ms
        drift = np.exp(-((2 * np.pi * channel.frequency_offset_hz / 1e3 * ages_ms) ** 2) / 2)
        return max(int(np.cumprod(channel.correlation(ages_ms) * drift >= _FRESH).sum()), 1)

    def coherent_symbols(self) -> int:
        self._send_due_ego_pilots()
        timeline, slots = self.timeline, self.fresh_slots
        if self._sounded is not None:
            slots -= timeline.interval - self._sounded // SLOT_SYMBOLS
        slots = int(min(slots, timeline.slots_left("data")))
        return 0 if slots < 0 else timeline.room("data", False) + USABLE_SYMBOLS * slots

    def reserve_symbols(self, symbols: int) -> list[Reserved]:
        booked, times = self._book_symbols(symbols)
        if not booked:
            return []
        sounded = np.full(len(times), self._sounded or 0)
        self.reserved.append(Reserved(booked, np.array(times), sounded))
        return self.reserved[-1:]

    def book_energy(self, stretch: Reserved, power_mw: NDArray) -> None:
        for booked, power in zip(stretch.booked, power_mw.T, strict=True):
            booked.energy[:] += power * booked.symbols  # a slot's first symbol is sent twice

    def true_gains(self, stretch: Reserved) -> NDArray:
        gains = out_of_step(self.channel, self._rays.at(stretch.time), self.drawn.seed)
        return gains.transpose(1, 2, 0, 3)

    def reserve_rounds(
        self, grant_bits: NDArray, symbols: int, senders: list[int], round_symbols: int
    ) -> list[int]:
        """Grant blocks and take the time for their data, in rounds of the ego and the senders.

        Args:
            grant_bits: [B], what the ego broadcasts before each block starts.
            symbols: the length of a block, which may go on in the next round.
            round_symbols: the usable symbols of the senders' slots in one round.

        Returns:
            For each block that meets the deadline, the slot whose pilots the ego pairs it by.
        """
        timeline, wanted = self.timeline, len(grant_bits) * symbols
        paired_in, booked, times, sounded = (
            list[int](),
            list[Transmission](),
            list[int](),
            list[int](),
        )
        going = self.send_pilots(senders)
        while going and (done := len(booked)) < wanted:
            # No block is begun that the deadline would cut off.
            wanted = min(wanted, (done + self._symbols_in_time(round_symbols)) // symbols * symbols)
            end = wanted if wanted - done <= round_symbols else done + round_symbols - 1
            if end <= done:
                break
            begun, known_in = -(-end // symbols), timeline.interval
            beams = 1 if self.channel.antennas == 1 else begun - done // symbols
            bits = grant_bits[len(paired_in) : begun].sum()
            if bits and self.control_on_air:
                if not self._broadcast("grant", bits, senders, beams):
                    break
            elif not self.broadcast("grant", bits, senders):
                break
            paired_in += [known_in] * (begun - len(paired_in))
            if (time := self._sound(beams)) is None:
                break
            more, more_times = self._book_symbols(end - done)
            booked, times, sounded = booked + more, times + more_times, sounded + [time] * len(more)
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
        ages_ms = self.pilot_ages_ms(self.reserved[-len(interval) :])
        kept = self.channel.correlation(ages_ms).mean(axis=1)
        return 2 * (1 - kept)[:, None] + self._pilot_error(smooth=self.channel.antennas == 1)

    def _book_symbols(self, symbols: int) -> tuple[list[Transmission], list[int]]:
        """The ledger's entry and the time of each analogue symbol that meets the deadline."""
        booked, times = list[Transmission](), list[int]()
        while len(booked) < symbols and self.timeline.make_room("data", False, 1):
            times.append(self.timeline.now)
            booked.append(self.timeline.book("data", 1, np.zeros(self.agents), analogue=True))
        return booked, times

    def _send_due_ego_pilots(self) -> None:
        if self._ego_pilots_due:
            self._ego_pilots_due, self._sounded = False, self._sound(1) or self._sounded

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
