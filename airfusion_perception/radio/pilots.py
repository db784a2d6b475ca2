"""What the two ends of each link know of its channel.

The ego sends pilots, from which each helper estimates its own gains. The helpers then send
theirs at the same time under orthogonal cover codes, which takes at least a symbol for each.
A pilot spreads its sender's power over all subcarriers.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.radio.drawn import DrawnChannel
from airfusion_perception.radio.ledger import Transmission
from airfusion_perception.radio.timeline import Timeline

AT_EGO, AT_HELPERS = 0, 1


def pilot_symbols(senders: int, repeats: int | NDArray) -> NDArray:
    """The length of one round of pilots, in both directions."""
    return repeats + np.maximum(senders, repeats)


class Pilots:
    """Sends pilots, and gives the estimates that follow. With `perfect` they have no noise.

    Each link's mean gain changes slowly, and is taken to be known at both ends.
    """

    def __init__(
        self, drawn: DrawnChannel, timeline: Timeline, power_mw: float, perfect: bool
    ) -> None:
        self._drawn, self._timeline, self._power_mw = drawn, timeline, power_mw
        self.perfect = perfect
        self.snr = power_mw * drawn.path_gain / drawn.noise_mw / drawn.channel.subcarriers  # [K]
        self._heard: dict[int, NDArray] = {}  # for each interval, the symbols heard: [2, K]

    def forget(self, interval: int) -> None:
        self._heard.pop(interval, None)

    def send(self, senders: Sequence[int], repeats: int) -> bool:
        """Top the present interval's pilots up to `repeats`. False if no time would be left."""
        timeline, agents = self._timeline, len(self.snr)
        self._drawn.extend(timeline.interval + 1)
        heard = self._heard.setdefault(timeline.interval, np.zeros((2, agents)))
        lacking = [k for k in senders if heard[AT_EGO, k] < repeats]
        down = max(repeats - heard[AT_HELPERS, 0], 0)
        up = max(len(lacking), repeats - heard[AT_EGO, lacking].min()) if lacking else 0
        if not down + up:
            return True
        if down + up >= timeline.left("pilots"):
            return False
        heard[AT_HELPERS] += down
        heard[AT_EGO, lacking] += up
        energy = np.zeros(agents)
        energy[lacking] = up * self._power_mw
        energy[0] += down * self._power_mw
        timeline.spend(Transmission("pilots", timeline.interval, down + up, 0 * energy, energy))
        return True

    def accuracy(self, repeats: int | NDArray) -> NDArray:
        """The share of each channel's power that an estimate from so many pilots explains."""
        snr = self.snr * repeats
        return np.ones_like(snr) if self.perfect else snr / (1 + snr)

    def heard(self, interval: int | NDArray, end: int) -> NDArray:
        """How many pilot symbols one end has of each link: [K], or [B, K] for intervals [B]."""
        if isinstance(interval, int):
            return self._heard[interval][end]
        return np.array([self._heard[number][end] for number in interval.tolist()])

    def estimate(self, interval: int | NDArray, end: int) -> NDArray:
        """One end's linear minimum-mean-square estimate of the gains, [..., N, K, M].

        A helper's holds for the first antenna, from which the ego sends.
        """
        drawn = self._drawn
        drawn.extend(int(np.max(interval)) + 1)
        if self.perfect:
            return drawn.sounded[interval]
        accuracy = self.accuracy(self.heard(interval, end))[..., None, :, None]
        deviation = np.sqrt(accuracy * (1 - accuracy) * drawn.path_gain[:, None])
        return accuracy * drawn.sounded[interval] + deviation * drawn.pilot_noise[interval, end]
