"""What the two ends of each link know of its channel.

The ego sends pilots, from which each helper estimates its own gains. The helpers then send
theirs at the same time under orthogonal cover codes, which takes at least a symbol for each.
A pilot spreads its sender's power over all subcarriers.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.radio.carrier import Carrier
from airfusion_perception.radio.ledger import Transmission
from airfusion_perception.radio.timeline import Timeline

AT_EGO, AT_HELPERS = 0, 1


def uplink_pilot_symbols(senders: int, repeats: Any) -> Any:
    """The length of the helpers' pilots: `repeats`, and at least a symbol for each cover code."""
    return np.maximum(senders, repeats)


def pilot_symbols(senders: int, repeats: Any) -> Any:
    """The length of one round of pilots, in both directions."""
    return repeats + uplink_pilot_symbols(senders, repeats)


class Pilots:
    """Sends pilots, and gives the estimates that follow. With `perfect` they have no noise.

    Each link's mean gain changes slowly, and is taken to be known at both ends.
    """

    def __init__(self, carrier: Carrier, timeline: Timeline) -> None:
        self._drawn, self._timeline, self._power_mw = carrier.drawn, timeline, carrier.power_mw
        self._snr, self._perfect = carrier.pilot_snr, carrier.perfect
        self._heard: dict[int, NDArray] = {}  # for each interval, the symbols heard: [2, K]
        self.rounds = 0  # how often pilots were sent. No estimate changes in between

    def forget(self, interval: int) -> None:
        self._heard.pop(interval, None)

    def send(self, senders: Sequence[int], repeats: int) -> bool:
        """Top the present interval's pilots up to `repeats`. False if no time would be left."""
        timeline, agents = self._timeline, len(self._snr)
        if timeline.interval not in self._heard:
            self._drawn.extend(timeline.interval + 1)
            self._heard[timeline.interval] = np.zeros((2, agents))
        heard = self._heard[timeline.interval]
        at_ego, at_helpers = heard.tolist()
        lacking = [k for k in senders if at_ego[k] < repeats]
        down, up = max(repeats - at_helpers[0], 0), 0
        if lacking:
            up = uplink_pilot_symbols(len(lacking), repeats - min(at_ego[k] for k in lacking))
        if not down + up:
            return True
        if down + up >= timeline.left("pilots"):
            return False
        self.rounds += 1
        energy = np.zeros(agents)
        for k in lacking:
            heard[AT_EGO, k] += up
            energy[k] = up * self._power_mw
        heard[AT_HELPERS] += down
        energy[0] += down * self._power_mw
        timeline.spend(Transmission("pilots", timeline.interval, down + up, 0 * energy, energy))
        return True

    def accuracy(self, repeats: int | NDArray) -> NDArray:
        """The share of each channel's power that an estimate from so many pilots explains."""
        snr = self._snr * repeats
        return np.ones_like(snr) if self._perfect else snr / (1 + snr)

    def heard(self, interval: int | NDArray, end: int | slice = slice(2)) -> NDArray:
        """How many pilot symbols one end has of each link: [K], or [B, K] for intervals [B].

        Without `end` there is an axis for the two ends before K.
        """
        if isinstance(interval, int):
            return self._heard[interval][end]
        return np.array([self._heard[number][end] for number in interval.tolist()])

    def estimate(self, interval: int | NDArray, end: int) -> NDArray:
        """One end's linear minimum-mean-square estimate of the gains, [..., N, K, M].

        A helper's holds for the first antenna, from which the ego sends.
        """
        drawn = self._drawn
        drawn.extend(1 + (interval if isinstance(interval, int) else int(interval.max())))
        if self._perfect:
            return drawn.sounded[interval]
        accuracy = self.accuracy(self.heard(interval, end))[..., None, :, None]
        deviation = np.sqrt(accuracy * (1 - accuracy) * drawn.path_gain[:, None])
        return accuracy * drawn.sounded[interval] + deviation * drawn.pilot_noise[interval, end]
