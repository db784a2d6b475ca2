"""A carrier without slots, on which a draw of the channel holds for a coherence interval."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.radio.channels.base import complex_normal
from airfusion_perception.radio.ledger import Transmission
from airfusion_perception.radio.links.carrier import Reserved, combined, held, regularised
from airfusion_perception.radio.links.shannon.messages import ShannonMessages
from airfusion_perception.radio.links.shannon.pilots import AT_EGO, AT_HELPERS

_ONE_SYMBOL = 1 - 1e-6


class ShannonCarrier(ShannonMessages):
    """Adds analogue data to the digital messages."""

    _beam_repeats = 1
    _beams_at = 0.0  # the time in the interval of the last pilots through combiners

    def open_interval(self, symbols: float, senders: Sequence[int], repeats: int | None) -> float:
        """Find room for at least `symbols` under one draw of the channel, and send its pilots.

        Returns the symbols that this interval still has, or 0 if the deadline allows no pilots.
        """
        self._make_room(symbols)
        return self.timeline.left_in_interval() if self.send_pilots(senders, repeats) else 0

    def refresh_estimates(self, senders: Sequence[int], repeats: int | None) -> bool:
        return self.open_interval(_ONE_SYMBOL, senders, repeats) > 0

    def helper_estimates(self, symbols: int | None) -> NDArray:
        interval = self.timeline.interval
        if not self._pilots.heard(interval)[AT_HELPERS]:
            return held(self._mean_amplitudes(), symbols)
        return held(self._pilots.estimate(interval, AT_HELPERS)[0], symbols)

    def ego_estimates(self) -> NDArray:
        interval = self.timeline.interval
        heard = np.array(self._pilots.heard(interval)[AT_EGO])[:, None] > 0
        return np.where(heard, self._pilots.estimate(interval, AT_EGO), self._mean_amplitudes())

    def coherent_symbols(self) -> int:
        return int(min(self.timeline.left_in_interval(), self.timeline.left("data")) + 1e-6)

    def send_beam_pilots(self, blocks: int, repeats: int) -> bool:
        """The ego sends pilots through each block's combiners, so that a sender learns w^H h."""
        timeline, symbols = self.timeline, blocks * repeats
        if symbols > timeline.left("pilots"):
            return False
        if symbols:
            energy = self.power_mw * symbols * np.eye(self.agents)[0]
            timeline.spend(Transmission("pilots", timeline.interval, symbols, 0 * energy, energy))
            self._beam_repeats, self._beams_at = repeats, timeline.used - symbols
        return True

    def reserve_blocks(self, blocks: int, symbols: int) -> list[int]:
        """Reserve time for so many blocks of analogue data, each `symbols` long.

        Returns the coherence interval of each block that the deadline has room for.
        """
        timeline = self.timeline
        blocks = int(min(blocks * symbols, timeline.left("data") + 1e-6) // symbols)
        if blocks:
            bits, energy = np.zeros(self.agents), np.zeros(self.agents)
            booked = Transmission(
                "data", timeline.interval, blocks * symbols, bits, energy, analogue=True
            )
            times = timeline.used + 1 + np.arange(blocks * symbols).reshape(blocks, symbols)
            sounded = np.full(symbols, self._beams_at)
            timeline.spend(booked)
            self.reserved += [Reserved([booked], time, sounded) for time in times]
        return [timeline.interval] * blocks

    def reserve_symbols(self, symbols: int) -> list[Reserved]:
        """The result has one stretch for each coherence interval that the symbols cover."""
        first = len(self.reserved)
        while symbols and self.timeline.left("data") >= _ONE_SYMBOL:
            self._make_room(_ONE_SYMBOL)
            length = min(symbols, self.coherent_symbols())
            self.reserve_blocks(1, length)
            symbols -= length
        return self.reserved[first:]

    def book_energy(self, stretch: Reserved, power_mw: NDArray) -> None:
        stretch.booked[0].energy[:] += power_mw.sum(axis=1) * len(stretch.time) / power_mw.shape[1]

    def true_gains(self, stretch: Reserved) -> NDArray:
        interval = stretch.booked[0].interval
        self.drawn.extend(interval + 1)
        return self.drawn.acting[interval][:, :, None]

    def ego_gains(self, interval: NDArray) -> NDArray:
        gains = self._pilots.estimate(interval, AT_EGO)
        if self.perfect:
            return gains
        silent = self._pilots.accuracy_in(interval)[:, AT_EGO, None, :, None] == 0
        return np.where(silent, np.sqrt(self.drawn.path_gain)[:, None], gains)

    def helper_gains(self, interval: NDArray, combiner: NDArray | None) -> NDArray:
        drawn = self.drawn
        if combiner is None:
            gains = self._pilots.estimate(interval, AT_HELPERS)[:, 0]
            if self.settings.inversion == "regularised":
                missed = 1 - self._pilots.accuracy_in(interval)[:, AT_HELPERS]
                gains = regularised(gains, (missed * drawn.path_gain)[..., None])
            return gains[..., None]
        gains = combined(drawn.sounded[interval], combiner)
        deviation = np.sqrt(self.inversion_error(interval) * drawn.path_gain)[..., None]
        return (gains + deviation * complex_normal(drawn.seed.rng("beams"), gains.shape))[..., None]

    def acting_gains(self, interval: NDArray, combiner: NDArray | None) -> NDArray:
        return combined(self.drawn.acting[interval], combiner)[..., None]

    def inversion_error(self, interval: NDArray) -> NDArray:
        accuracy = (
            self._pilots.accuracy_in(interval)[:, AT_HELPERS]
            if self.channel.antennas == 1
            else self._pilots.accuracy(np.full((len(interval), 1), self._beam_repeats))
        )
        return 1 / accuracy.clip(1e-30) - 1

    def _make_room(self, symbols: float) -> None:
        """Move on to the next coherence interval if the present one has fewer symbols left."""
        timeline = self.timeline
        if timeline.used and timeline.left_in_interval() < symbols:
            timeline.move_to(timeline.interval + 1)
            self._pilots.forget(timeline.interval)
