"""Pilots and channel estimation at both ends of each link.

The ego sends pilots, from which each helper estimates its own gains. The helpers then send
theirs at the same time under orthogonal cover codes, which takes at least a symbol for each.
A pilot spreads its sender's power over all subcarriers.
"""

from collections.abc import Sequence
from operator import add
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.radio.ledger import Transmission
from airfusion_perception.radio.links.carrier import Carrier
from airfusion_perception.radio.links.shannon.timeline import Timeline

AT_EGO, AT_HELPERS = 0, 1
# The pilot symbols that the ego has heard of each agent, and that all have heard of the ego
Heard = tuple[tuple[float, ...], float]


def uplink_pilot_symbols(senders: int, repeats: Any) -> Any:
    """The length of the helpers' pilots: `repeats`, and at least a symbol for each cover code."""
    return np.maximum(senders, repeats)


def pilot_symbols(senders: int, repeats: Any) -> Any:
    """The length of one round of pilots, in both directions."""
    return repeats + uplink_pilot_symbols(senders, repeats)


class Pilots:
    """Sends pilots, and gives the estimates that follow. Under perfect knowledge they are exact.

    Each link's mean gain changes slowly, and is taken to be known at both ends.
    """

    def __init__(self, carrier: Carrier, timeline: Timeline) -> None:
        self._drawn, self._timeline, self._power_mw = carrier.drawn, timeline, carrier.power_mw
        self._snr, self._perfect = carrier.pilot_snr, carrier.perfect
        self._heard: dict[int, Heard] = {}  # in each interval
        self._accuracies: dict[Heard, NDArray] = {}

    def forget(self, interval: int) -> None:
        self._heard.pop(interval, None)

    def heard(self, interval: int) -> Heard:
        """The pilot symbols received so far in an interval, which determine its estimates."""
        return self._heard.get(interval) or ((0.0,) * len(self._snr), 0.0)

    def send(self, senders: Sequence[int], repeats: int) -> bool:
        """Bring this interval's pilots up to `repeats`. False if they would leave no time."""
        timeline = self._timeline
        self._drawn.extend(timeline.interval + 1)
        at_ego, at_helpers = self.heard(timeline.interval)
        down, up, lacking = self._top_up(senders, repeats)
        if not down + up:
            return True
        if down + up >= timeline.left("pilots"):
            return False
        sent = [up * (k in lacking) for k in range(len(at_ego))]
        self._heard[timeline.interval] = tuple(map(add, at_ego, sent)), at_helpers + down
        energy = self._power_mw * np.array(sent)
        energy[0] += down * self._power_mw
        bits = np.zeros(len(sent))
        timeline.spend(Transmission("pilots", timeline.interval, down + up, bits, energy))
        return True

    def missing(self, senders: Sequence[int], repeats: int) -> float:
        """The symbols that `send` would take now."""
        down, up, _ = self._top_up(senders, repeats)
        return down + up

    def accuracy(self, repeats: float | NDArray) -> NDArray:
        """The share of each channel's power that an estimate from so many pilots explains."""
        snr = self._snr * repeats
        return np.ones_like(snr) if self._perfect else snr / (1 + snr)

    def accuracy_in(self, interval: int | NDArray) -> NDArray:
        """The accuracy at both ends so far: [2, K], or [B, 2, K] for intervals [B]."""
        if not isinstance(interval, int):
            distinct, index = np.unique(interval, return_inverse=True)
            return np.array([self.accuracy_in(number) for number in distinct.tolist()])[index]
        at_ego, at_helpers = heard = self.heard(interval)
        if heard not in self._accuracies:
            self._accuracies[heard] = self.accuracy(np.array([at_ego, [at_helpers] * len(at_ego)]))
        return self._accuracies[heard]

    def estimate(self, interval: int | NDArray, end: int) -> NDArray:
        """One end's linear minimum-mean-square estimate of the gains, [..., N, K, M].

        A helper's estimate is for the first antenna, from which the ego sends.
        """
        drawn = self._drawn
        drawn.extend(1 + (interval if isinstance(interval, int) else int(interval.max())))
        if self._perfect:
            return drawn.sounded[interval]
        accuracy = self.accuracy_in(interval)[..., end, None, :, None]
        deviation = np.sqrt(accuracy * (1 - accuracy) * drawn.path_gain[:, None])
        return accuracy * drawn.sounded[interval] + deviation * drawn.pilot_noise[interval, end]

    def _top_up(self, senders: Sequence[int], repeats: int) -> tuple[float, float, list[int]]:
        """The symbols that the ego and the helpers still have to send, and which helpers."""
        at_ego, at_helpers = self.heard(self._timeline.interval)
        lacking, up = [k for k in senders if at_ego[k] < repeats], 0.0
        if lacking:
            fewest = min(at_ego[k] for k in lacking)
            up = float(uplink_pilot_symbols(len(lacking), repeats - fewest))
        return max(repeats - at_helpers, 0.0), up, lacking
