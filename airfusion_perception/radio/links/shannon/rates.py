"""The rates of digital messages in one coherence interval, and the ego's choice among them."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.radio.links.shannon import capacity
from airfusion_perception.radio.links.shannon.pilots import AT_EGO, AT_HELPERS
from airfusion_perception.radio.links.spatial import mmse_snr


class Rates:
    """Bits per OFDM symbol under one set of gains: the true ones, or the ego's estimates.

    Args:
        amplitude: complex [N, K, M], h scaled so that its square is a subcarrier's SNR with all
            of a sender's power on it.
        mean_snr: [K], the mean of that square.
        accuracy: [2, K], of the ego's estimates and of the helpers', as `shannon_bits` takes it.
    """

    def __init__(self, amplitude: NDArray, mean_snr: NDArray, accuracy: NDArray) -> None:
        self._amplitude, self._mean_snr = amplitude, mean_snr
        self._at_ego, self._at_helpers = accuracy[AT_EGO], accuracy[AT_HELPERS]
        snr = np.abs(amplitude) ** 2
        self._first_snr = snr[0]
        # Maximum-ratio combining adds the antennas' SNRs up.
        self._snr = snr.sum(axis=0) if len(snr) > 1 else self._first_snr
        self._heard_at: dict[int, float] = {}

    def uplink(self, owner: NDArray, active: Sequence[int]) -> list[float]:
        """Each agent's rate if `owner` [layers, M] names the senders, and only `active` send."""
        if len(owner) == 1:
            rates = capacity.symbol_rates(owner[0], self._snr, self._mean_snr, self._at_ego)
            return [rate if k in active else 0.0 for k, rate in enumerate(rates.tolist())]
        uses = np.zeros(self._snr.shape, bool)
        for k in active:
            uses[k] = (owner == k).any(axis=0)
        snr = mmse_snr(self._amplitude, uses, self._mean_snr, self._at_ego)
        return (np.log1p(snr).sum(axis=1) / np.log(2)).tolist()

    def downlink(self, listeners: Sequence[int]) -> float:
        """The rate at which all `listeners` hear the ego's first antenna."""
        for k in listeners:
            if k not in self._heard_at:
                link = self._first_snr[k], self._mean_snr[k], self._at_helpers[k]
                self._heard_at[k] = capacity.broadcast_rate(*link)
        return min(map(self._heard_at.__getitem__, listeners))

    def best_owner(self, active: Sequence[int]) -> NDArray:
        """The owners [layers, M] that give the `active` senders the highest sum of rates."""
        antennas, agents, subcarriers = self._amplitude.shape
        best = capacity.assign_subcarriers(
            self._snr, np.array([k in active for k in range(agents)])
        )
        if not (layers := range(2, min(antennas, len(active)) + 1)):
            return best[None]
        choices = [best[None], *(capacity.in_turn(tuple(active), n, subcarriers) for n in layers)]
        return max(choices, key=lambda choice: sum(self.uplink(choice, active)))
