"""Link adaptation on the sidelink: each sender's subcarriers and its MCS."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.radio.channels.base import from_db
from airfusion_perception.radio.links.slotted import mcs
from airfusion_perception.radio.slots import RESOURCE_BLOCK

PILOT_SYMBOLS = 2  # of a slot with a digital message
_OUTAGE = 0.1  # how often a sender lets Rayleigh fading fall below the SNR that it counts on
_NARROWEST = 3 * RESOURCE_BLOCK  # a weak sender gathers its power on no fewer subcarriers
_LOWEST_SNR = from_db(mcs.THRESHOLD_DB[0])


@dataclass(frozen=True)
class Allotment:
    """Who sends where, and how fast."""

    uses: NDArray  # bool [K, M]
    mcs: NDArray  # [K]

    @property
    def rates(self) -> NDArray:
        """Bits an OFDM symbol, [K]."""
        return self.uses.sum(axis=1) * mcs.EFFICIENCY[self.mcs]


@dataclass(frozen=True)
class Adaptation:
    """Chooses allotments. Senders in one group share subcarriers, and antennas tell them apart."""

    mean_snr: NDArray  # [K], with all of a sender's power on one subcarrier
    subcarriers: int
    fidelity: float  # what the transmitter's limits leave of a signal
    perfect: bool  # whether pilots have no noise

    def in_reach(self, antennas: int) -> NDArray:
        """Whether the lowest MCS has a fair chance on each link, [K]."""
        return antennas * self.mean_snr / _NARROWEST >= _LOWEST_SNR

    def accuracy(self, width: NDArray, layers: int) -> NDArray:
        """The share of a signal that its receiver can equalise. It smooths pilots over a block."""
        snr = self.mean_snr / width.clip(1) * RESOURCE_BLOCK * PILOT_SYMBOLS / layers
        return self.fidelity * (np.ones_like(snr) if self.perfect else snr / (1 + snr))

    def cautious_snr_db(self, width: NDArray, antennas: int, layers: int) -> NDArray:
        """What each link [K] can count on over `width` subcarriers, from its mean gain alone."""
        snr, accuracy = self.mean_snr / width.clip(1), self.accuracy(width, layers)
        faded = _fading_quantile(antennas - layers + 1) * accuracy * snr
        return 10 * np.log10((faded / (1 + layers * (1 - accuracy) * snr)).clip(1e-30))

    def widths(self, share: float | NDArray, antennas: int) -> NDArray:
        """How many of `share` subcarriers each link [K] can feed at the lowest MCS."""
        fed = self.mean_snr * _fading_quantile(antennas) / _LOWEST_SNR
        return np.minimum(share, fed.clip(_NARROWEST)).astype(int)

    def blind_rates(self, senders: int, antennas: int, layers: int) -> NDArray:
        """The rate [K] of each link as one of so many senders with equal shares."""
        width = self.widths(self.subcarriers // -(-senders // layers), antennas - layers + 1)
        snr_db = self.cautious_snr_db(width, antennas, layers)
        return width * mcs.EFFICIENCY[mcs.highest_mcs(snr_db)] * self.in_reach(antennas)

    def blind_layers(self, senders: list[int], antennas: int) -> int:
        """How many of them send at once before the ego has measured anything."""
        return max(
            range(1, min(antennas, len(senders)) + 1),
            key=lambda n: self.blind_rates(len(senders), antennas, n)[senders].sum(),
        )

    def blind(self, senders: list[int], antennas: int) -> Allotment:
        """Equal shares of the band. Every agent can work this out for itself."""
        layers = self.blind_layers(senders, antennas)
        uses = self._uses(senders, antennas, layers, np.ones(len(self.mean_snr)))
        snr_db = self.cautious_snr_db(uses.sum(axis=1), antennas, layers)
        return Allotment(uses, mcs.highest_mcs(snr_db))

    def granted(
        self, bits: NDArray, antennas: int, judge: Callable[[NDArray, NDArray], NDArray]
    ) -> Allotment:
        """The ego's choice for the `bits` [K] that are left, so that all finish together.

        `judge` turns `uses` and the cautious SNRs in dB into those that the ego expects.
        """
        senders = sorted(np.flatnonzero(bits).tolist(), key=lambda k: -bits[k])

        def allot(layers: int, need: NDArray) -> Allotment:
            uses = self._uses(senders, antennas, layers, need)
            cautious_db = self.cautious_snr_db(uses.sum(axis=1), antennas, layers)
            return Allotment(uses, mcs.highest_mcs(judge(uses, cautious_db)))

        choices = [
            allot(layers, bits / mcs.EFFICIENCY[allot(layers, bits).mcs])
            for layers in range(1, min(antennas, len(senders)) + 1)
        ]
        return min(choices, key=lambda choice: (bits / choice.rates.clip(1e-9)).max())

    def _uses(self, senders: list[int], antennas: int, layers: int, need: NDArray) -> NDArray:
        """Each group gets neighbouring subcarriers, in proportion to its greatest `need` [K]."""
        groups = np.array_split(senders, -(-len(senders) // layers))
        needs = np.array([need[group].max() for group in groups])
        least = min(RESOURCE_BLOCK, self.subcarriers // len(groups))
        shares = least + (self.subcarriers - least * len(groups)) * needs / needs.sum()
        edges = np.r_[0, shares.cumsum()].round().astype(int)
        uses = np.zeros((len(need), self.subcarriers), bool)
        for group, start, end in zip(groups, edges, edges[1:], strict=False):
            width = self.widths(end - start, antennas - layers + 1)
            for k in group:
                uses[k, start : start + width[k]] = True
        return uses


@cache
def _fading_quantile(diversity: int) -> float:
    from scipy.special import gammaincinv  # slow to import, and few runs need it

    return float(gammaincinv(diversity, _OUTAGE))
