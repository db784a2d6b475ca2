"""The rates of digital messages in one coherence interval, and the ego's choice among them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.radio import shannon
from airfusion_perception.radio.spatial import mmse_snr


@dataclass(frozen=True)
class Rates:
    """Bits per OFDM symbol under one set of gains: the true ones, or the ego's estimates."""

    amplitude: NDArray  # complex [N, K, M], h scaled so that its square is a subcarrier's SNR
    snr: NDArray  # [N, K, M], with all of a sender's power on the subcarrier
    combined_snr: NDArray  # [K, M], after maximum-ratio combining, which adds the antennas' up
    mean_snr: NDArray  # [K]
    at_ego: NDArray  # [K], the accuracy of the ego's estimates, as `shannon_bits` takes it
    at_helpers: NDArray  # [K], that of each helper's

    @classmethod
    def of(cls, amplitude: NDArray, mean_snr: NDArray, accuracy: NDArray) -> "Rates":
        """`accuracy` is [2, K]: at the ego, and at the helpers."""
        snr = np.abs(amplitude) ** 2
        combined = snr[0] if len(snr) == 1 else snr.sum(axis=0)
        return cls(amplitude, snr, combined, mean_snr, accuracy[0], accuracy[1])

    def uplink(self, owner: NDArray, active: NDArray) -> NDArray:
        """The rate [K] of each `active` [K] sender, if `owner` [layers, M] has each subcarrier."""
        if len(owner) == 1:
            rates = shannon.symbol_rates(owner[0], self.combined_snr, self.mean_snr, self.at_ego)
            return rates * active
        uses = (owner == np.arange(len(active))[:, None, None]).any(axis=1) & active[:, None]
        snr = mmse_snr(self.amplitude, uses, self.mean_snr, self.at_ego)
        return np.log1p(snr).sum(axis=1) / np.log(2)

    def downlink(self, listeners: NDArray) -> float:
        """The rate at which all `listeners` hear the ego's first antenna."""
        return shannon.broadcast_rate(listeners, self.snr[0], self.mean_snr, self.at_helpers)

    def best_owner(self, active: NDArray) -> NDArray:
        """The owners [layers, M] that give the `active` [K] senders the highest sum of rates."""
        antennas, _, subcarriers = self.snr.shape
        best = shannon.assign_subcarriers(self.combined_snr, active)[None]
        if antennas == 1:
            return best
        senders = np.flatnonzero(active).tolist()
        layers = range(2, min(antennas, len(senders)) + 1)
        choices = [best, *(shannon.in_turn(senders, n, subcarriers) for n in layers)]
        return max(choices, key=lambda choice: self.uplink(choice, active).sum())
