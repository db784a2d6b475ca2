"""Analogue data in slots, where the channel changes from symbol to symbol.

The senders transmit in the slots that follow one of the ego's, and invert the gains that they
predict from its pilots.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.radio.channels.impairments import out_of_step
from airfusion_perception.radio.ledger import Transmission
from airfusion_perception.radio.links.carrier import Reserved, combined, held, regularised
from airfusion_perception.radio.links.slotted.messages import SlotMessages
from airfusion_perception.radio.links.slotted.prediction import MAX_PILOTS
from airfusion_perception.radio.slots import SLOT_SYMBOLS, USABLE_SYMBOLS


class SlotCarrier(SlotMessages):
    """Adds analogue data to the digital messages. An interval is a slot."""

    # Each direction's pilots can cost a whole slot, so a scheme pays for them only when it reads
    # the estimates. These two say which pilots `refresh_estimates` has left for later.
    _ego_pilots_due = False
    _helper_pilots_due: Sequence[int] = ()

    def send_pilots(self, senders: Sequence[int], repeats: int | None = None) -> bool:
        """Pilots come with every digital message, so they are sent only if some are missing."""
        heard = self._heard_at(self.timeline.interval)
        return bool((heard[list(senders)] >= 0).all()) or self._uplink_pilots(list(senders))

    def refresh_estimates(self, senders: Sequence[int], repeats: int | None) -> bool:
        self._ego_pilots_due = True
        self._helper_pilots_due = list(senders) if self.reserved else ()
        return self.send_pilots(senders)

    def helper_estimates(self, symbols: int | None) -> NDArray:
        self._send_due_ego_pilots()
        if self._ego_pilots is None:
            return held(self._mean_amplitudes(), symbols)
        times = self.timeline.upcoming(USABLE_SYMBOLS if symbols is None else symbols)
        gains = self.predictor.predict(self._ego_pilots, times)[0]
        return gains.mean(axis=1) if symbols is None else gains

    def ego_estimates(self) -> NDArray:
        if self._helper_pilots_due:
            self._uplink_pilots(list(self._helper_pilots_due))
            self._helper_pilots_due = ()
        return self.ego_gains(np.array([self.timeline.interval]))[0]

    def coherent_symbols(self) -> int:
        self._send_due_ego_pilots()
        timeline, slots = self.timeline, self.predictor.fresh_slots
        if self._ego_pilots is not None:
            slots -= timeline.interval - self._ego_pilots[-1] // SLOT_SYMBOLS
        slots = int(min(slots, timeline.slots_left("data")))
        return 0 if slots < 0 else timeline.room("data", False) + USABLE_SYMBOLS * slots

    def reserve_symbols(self, symbols: int) -> list[Reserved]:
        booked, times = self._book_symbols(symbols)
        if not booked:
            return []
        sounded = np.full(len(times), 0 if self._ego_pilots is None else self._ego_pilots[-1])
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
            symbols: The length of a block, which may continue in the next round.
            senders: The agents that have to hear the grant.
            round_symbols: The usable symbols of the senders' slots in one round.

        Returns:
            For each block that meets the deadline, the slot whose estimates the ego pairs it by.
        """
        wanted, going = len(grant_bits) * symbols, self.send_pilots(senders)
        paired_in: list[int] = []
        booked: list[Transmission] = []
        times: list[int] = []
        sounded: list[int] = []
        while going and (done := len(booked)) < wanted:
            # No block is begun that the deadline would cut off.
            wanted = min(wanted, (done + self._symbols_in_time(round_symbols)) // symbols * symbols)
            end = wanted if wanted - done <= round_symbols else done + round_symbols - 1
            if self.channel.antennas > 1:  # each block needs at least one pilot of its own
                end = min(end, (done // symbols + MAX_PILOTS) * symbols)
            if end <= done:
                break
            first, begun, known_in = done // symbols, -(-end // symbols), self.timeline.interval
            beams = 0 if self.channel.antennas == 1 else begun - first
            if not self._grant_round(grant_bits[len(paired_in) : begun].sum(), senders, beams):
                break
            paired_in += [known_in] * (begun - len(paired_in))
            last_pilots = list(self._pilots_ending_at)[-max(beams, 1) :]
            more, more_times = self._book_symbols(end - done)
            booked, times = booked + more, times + more_times
            for symbol in range(done, len(booked)):
                sounded.append(last_pilots[symbol // symbols - first if beams else 0])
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
                gains[:, heard == time] = self.predictor.estimate(time)[:, heard == time]
        return known[of_block]

    def ego_correlation(self, interval: NDArray) -> NDArray:
        """The correlation [B, K] of the ego's estimates with the gains of the last B blocks."""
        sent = np.array([block.time.mean() for block in self.reserved[-len(interval) :]])
        heard = np.array([self._heard_at(slot) for slot in interval.tolist()])
        return self.channel.correlation((sent[:, None] - heard) / self.channel.symbols_per_ms)

    def helper_gains(self, interval: NDArray, combiner: NDArray | None) -> NDArray:
        """Senders always regularise here, because a prediction is far from exact in a fade."""
        blocks = []
        for b, block in enumerate(self.reserved[-len(interval) :]):
            parts, weights = [], None if combiner is None else combiner[b]
            for pilots, times in self._by_pilots(block):
                gains, error = self.predictor.predict(pilots, times, weights)
                parts.append(regularised(gains, (error * self.drawn.path_gain[:, None])[..., None]))
            blocks.append(np.concatenate(parts, axis=1).swapaxes(1, 2))
        return np.stack(blocks)

    def acting_gains(self, interval: NDArray, combiner: NDArray | None) -> NDArray:
        blocks = []
        for b, block in enumerate(self.reserved[-len(interval) :]):
            gains = combined(self._rays.at(block.time), None if combiner is None else combiner[b])
            gains = out_of_step(self.channel, gains, self.drawn.seed)
            blocks.append(gains.transpose(1, 2, 0).astype(np.complex64))
        return np.stack(blocks)

    def inversion_error(self, interval: NDArray) -> NDArray:
        smooth, errors = self.channel.antennas == 1, []
        for block in self.reserved[-len(interval) :]:
            parts = [self.predictor.wiener_filter(*at, smooth)[1] for at in self._by_pilots(block)]
            errors.append(np.hstack(parts).mean(axis=1))
        return np.array(errors) / (1 - np.array(errors)).clip(1e-30)

    def _by_pilots(self, block: Reserved) -> Iterator[tuple[NDArray, NDArray]]:
        """For each round that a block lies in, the times of its pilots and of its symbols."""
        for last in np.unique(block.sounded).tolist():
            yield self._pilots_ending_at[last], block.time[block.sounded == last]

    def _grant_round(self, bits: float, senders: list[int], beams: int) -> bool:
        """The ego's part of a round: its grant, in slots that carry its pilots."""
        if bits and self.control_on_air:
            return self._broadcast("grant", bits, senders, beams)
        return self.broadcast("grant", bits, senders) and self._send_pilot_slot(beams)

    def _send_pilot_slot(self, beams: int = 0) -> bool:
        if opened := self.timeline.open_slot("pilots", from_ego=True):
            self._book_ego_pilots(beams)
        return opened

    def _send_due_ego_pilots(self) -> None:
        pilots, slot = self._ego_pilots, self.timeline.interval
        if self._ego_pilots_due and (pilots is None or pilots[-1] // SLOT_SYMBOLS < slot):
            self._send_pilot_slot()
        self._ego_pilots_due = False

    def _book_symbols(self, symbols: int) -> tuple[list[Transmission], list[int]]:
        """The ledger's entry and the time of each analogue symbol that meets the deadline."""
        booked, times = list[Transmission](), list[int]()
        while len(booked) < symbols and self.timeline.make_room("data", False, 1):
            times.append(self.timeline.now)
            booked.append(self.timeline.book("data", 1, np.zeros(self.agents), analogue=True))
        return booked, times

    def _symbols_in_time(self, round_symbols: int) -> int:
        """The most analogue symbols that fit the deadline, if each grant takes one slot."""
        slots, data_slots = (int(min(self.timeline.slots_left(p), 1e9)) for p in ("grant", "data"))
        in_round = round_symbols // USABLE_SYMBOLS
        data_slots = min(data_slots, slots - -(-slots // (in_round + 1)))
        return data_slots * USABLE_SYMBOLS - max(-(-data_slots // in_round) - 1, 0)
