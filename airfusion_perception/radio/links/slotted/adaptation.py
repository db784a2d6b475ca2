"""Scheduling on the sidelink: which sub-channels each sender has in each slot, and at what SNR."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.radio.channels.base import from_db
from airfusion_perception.radio.links.slotted import mcs, transport
from airfusion_perception.radio.links.spatial import mmse_snr

OUTAGE = 0.1  # the probability with which a sender lets fading fall below the SNR that it assumes
_LOWEST_SNR = from_db(mcs.THRESHOLD_DB[0])


@dataclass(frozen=True)
class RoundRobin:
    """A weighted round robin of G groups of senders over the sub-channels of successive slots.

    The senders of one group transmit on the same sub-channels, and the ego's antennas separate
    them. With one antenna, each group is one sender.
    """

    groups: list[list[int]]
    weights: list[float]  # [G], in proportion to which the groups get sub-channels
    widest: list[int]  # [K], the most sub-channels for which each sender has enough power
    subchannels: int  # in each slot

    @property
    def layers(self) -> int:
        return max(map(len, self.groups))

    @property
    def cycle_slots(self) -> int:
        """The slots after which every group has had its first turn."""
        return -(-len(self.groups) // self.subchannels)

    def whole_cycles(self, slots: int) -> int:
        """The length of the fewest whole cycles that last at least so many `slots`."""
        return -(-slots // self.cycle_slots) * self.cycle_slots

    def slots(self) -> Iterator[dict[int, range]]:
        """For each slot, without end, the adjacent sub-channels of each sender that has a turn."""
        served, groups = [0] * len(self.groups), range(len(self.groups))
        limits = [max(self.widest[k] for k in group) for group in self.groups]
        while True:
            counts = [0] * len(groups)
            for _ in range(min(self.subchannels, sum(limits))):
                waiting = (g for g in groups if counts[g] < limits[g])
                chosen = min(waiting, key=lambda g: served[g] / self.weights[g])
                counts[chosen] += 1
                served[chosen] += 1
            turns, start = dict[int, range](), 0
            for group, count in zip(self.groups, counts, strict=True):
                turns |= {
                    k: range(start, start + min(count, self.widest[k])) for k in group if count
                }
                start += count
            yield turns


class Scheduler:
    """Schedules digital senders, and works out what their mean gains let them expect.

    Args:
        mean_snr: [K], each link's mean SNR with all of a sender's power on one subcarrier.
        subcarriers: The width of the band.
        fidelity: The share of a signal that the transmitter leaves undistorted.
        perfect: Whether channel estimates are free of noise.
    """

    def __init__(self, mean_snr: NDArray, subcarriers: int, fidelity: float, perfect: bool) -> None:
        self._mean_snr, self._fidelity, self._perfect = mean_snr, fidelity, perfect
        self._subcarriers = subcarriers
        self.subchannels, self.width = transport.subchannels(subcarriers)
        self._blind: dict[tuple[tuple[int, ...], int], RoundRobin] = {}
        self._expected: dict[tuple[int, int, int, int], NDArray] = {}

    def in_reach(self, antennas: int) -> NDArray:
        """Whether each link [K] supports the lowest MCS on one sub-channel, at its mean gain."""
        return antennas * self._mean_snr / self.width >= _LOWEST_SNR

    def uses(self, turns: dict[int, range]) -> NDArray:
        """The subcarriers of these sub-channels, bool [K, M]."""
        uses = np.zeros((len(self._mean_snr), self._subcarriers), bool)
        for k, own in turns.items():
            uses[k, own.start * self.width : own.stop * self.width] = True
        return uses

    def accuracy(self, subcarriers: NDArray, layers: int) -> NDArray:
        """The share of each signal [K] that its receiver can equalise from the DMRS."""
        snr = self._mean_snr / subcarriers.clip(1) * transport.DMRS_ELEMENTS / layers
        return self._fidelity * (np.ones_like(snr) if self._perfect else snr / (1 + snr))

    def sinr(self, gains: NDArray, uses: NDArray) -> NDArray:
        """Each sender's SINR [K, M] at the ego, for `gains` [N, K, M] that are scaled to SNRs."""
        accuracy = self.accuracy(uses.sum(axis=1), max(uses.sum(axis=0).max(), 1))
        return mmse_snr(gains, uses, self._mean_snr, accuracy)

    def snr_alone(self, gains: NDArray, uses: NDArray) -> NDArray:
        """Each link's SNR [K, M] for such `gains` [K, M] at one antenna, with no other sender."""
        subcarriers = uses.sum(axis=1).clip(1)
        accuracy = self.accuracy(subcarriers, 1)
        noise = subcarriers + (1 - accuracy) * self._mean_snr
        return uses * np.abs(gains) ** 2 * (accuracy / noise)[:, None]

    def cautious_snr_db(self, subcarriers: NDArray, antennas: int, layers: int) -> NDArray:
        """The SINR [K] that each link exceeds in 90 % of Rayleigh fades, on so many subcarriers."""
        snr, accuracy = self._mean_snr / subcarriers.clip(1), self.accuracy(subcarriers, layers)
        faded = _fading_quantile(antennas - layers + 1) * accuracy * snr
        return 10 * np.log10((faded / (1 + layers * (1 - accuracy) * snr)).clip(1e-30))

    def widest(self, diversity: int) -> NDArray:
        """The most sub-channels [K] on which each link supports the lowest MCS, at least one."""
        subcarriers = self._mean_snr * _fading_quantile(diversity) / _LOWEST_SNR
        return (subcarriers / self.width).clip(1, self.subchannels).astype(int)

    def expected_block_bits(
        self, subchannels: int, antennas: int = 1, layers: int = 1, pilot_symbols: int = 0
    ) -> NDArray:
        """Each link's transport block size [K] if only its mean gain is known."""
        if (key := (subchannels, antennas, layers, pilot_symbols)) not in self._expected:
            sizes = transport.block_sizes(subchannels * self.width, pilot_symbols)
            snr_db = self.cautious_snr_db(np.array(subchannels * self.width), antennas, layers)
            bits = np.array([sizes[transport.choose_mcs(sizes, each)] for each in snr_db])
            self._expected[key] = bits * self.in_reach(antennas)
        return self._expected[key]

    def expected_bits(
        self, schedule: RoundRobin, slots: int, antennas: int, pilot_symbols: int = 0
    ) -> NDArray:
        """The bits [slots, K] that each sender expects to send in the first slots of a schedule."""
        bits = np.zeros((slots, len(self._mean_snr)))
        for row, turns in zip(bits, islice(schedule.slots(), slots), strict=True):
            for k, own in turns.items():
                sizes = self.expected_block_bits(len(own), antennas, schedule.layers, pilot_symbols)
                row[k] = sizes[k]
        return bits

    def blind(self, senders: Sequence[int], antennas: int) -> RoundRobin:
        """Equal turns, which every agent can work out from the mean gains without a grant."""

        def bits_per_slot(schedule: RoundRobin) -> float:
            period = len(schedule.groups)
            return self.expected_bits(schedule, period, antennas).sum() / period

        if (key := (tuple(senders), antennas)) not in self._blind:
            choices = self._groupings(senders, antennas, lambda group, layers: 1)
            self._blind[key] = choices[0] if len(choices) == 1 else max(choices, key=bits_per_slot)
        return self._blind[key]

    def granted(
        self, bits: NDArray, antennas: int, snr_db: Callable[[NDArray, int], NDArray]
    ) -> RoundRobin:
        """The ego's schedule for the remaining `bits` [K], under which all finish together.

        `snr_db(uses, layers)` gives the SINRs [K] that the ego expects on the subcarriers `uses`.
        """
        sizes = transport.block_sizes(self.width)

        def blocks_needed(group: list[int], layers: int) -> float:
            expected = snr_db(self.uses(dict.fromkeys(group, range(1))), layers)
            return max(bits[k] / sizes[transport.choose_mcs(sizes, expected[k])] for k in group)

        senders = sorted(np.flatnonzero(bits).tolist(), key=lambda k: -bits[k])
        choices = self._groupings(senders, antennas, blocks_needed)
        return min(choices, key=lambda choice: sum(map(math.ceil, choice.weights)))

    def _groupings(
        self, senders: Sequence[int], antennas: int, weight: Callable[[list[int], int], float]
    ) -> list[RoundRobin]:
        """One schedule for each number of groups that the antennas allow."""
        schedules, counts = [], {-(-len(senders) // n) for n in range(1, antennas + 1)}
        for count in sorted(counts, reverse=True):
            groups = [group.tolist() for group in np.array_split(senders, count)]
            layers = len(groups[0])
            weights = [weight(group, layers) for group in groups]
            widest = self.widest(antennas - layers + 1).tolist()
            schedules.append(RoundRobin(groups, weights, widest, self.subchannels))
        return schedules


@cache
def _fading_quantile(diversity: int) -> float:
    """The power that the sum of so many Rayleigh branches falls below with probability `OUTAGE`."""
    from scipy.special import gammaincinv  # slow to import, and few runs need it

    return float(gammaincinv(diversity, OUTAGE))
