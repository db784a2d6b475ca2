"""A carrier without slots, on which a draw of the channel holds for a coherence interval."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.radio.carrier import Reserved, combined
from airfusion_perception.radio.channel import complex_normal
from airfusion_perception.radio.ledger import Transmission
from airfusion_perception.radio.pilots import AT_EGO, AT_HELPERS
from airfusion_perception.radio.shannon_messages import ShannonMessages


class ShannonCarrier(ShannonMessages):
    """Adds analogue data to the digital messages."""

    _beam_repeats = 1
    _beams_at = 0.0  # when in the interval they were last sent

    def open_interval(self, symbols: float, senders: Sequence[int], repeats: int) -> float:
        timeline = self.timeline
        if timeline.used and timeline.left_in_interval() < symbols:
            timeline.move_to(timeline.interval + 1)
            self._pilots.forget(timeline.interval)
        return timeline.left_in_interval() if self.send_pilots(senders, repeats) else 0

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
        timeline = self.timeline
        blocks = int(min(blocks * symbols, timeline.left("data") + 1e-6) // symbols)
        if blocks:
            bits, energy = np.zeros(self.agents), np.zeros(self.agents)
            booked = Transmission("data", timeline.interval, blocks * symbols, bits, energy)
            times = timeline.used + 1 + np.arange(blocks * symbols).reshape(blocks, symbols)
            sounded = np.full(symbols, self._beams_at)
            timeline.spend(booked)
            self.reserved += [Reserved([booked], time, sounded) for time in times]
        return [timeline.interval] * blocks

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
                # One over this gain is conj(h) / (|h|^2 + the error power of the estimate h).
                missed = 1 - self._pilots.accuracy_in(interval)[:, AT_HELPERS]
                error = (missed * drawn.path_gain)[..., None]
                gains = gains + error / np.where(gains == 0, np.inf, gains.conj())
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
