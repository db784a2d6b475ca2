"""The rate of a digital message: each subcarrier serves one agent, at its Shannon rate.

A sender spreads its power evenly over its subcarriers. Throughout, an `snr` is the one that a
subcarrier would have with all of the sender's power on it.
"""

from functools import lru_cache
from typing import Any

import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

from airfusion_perception.common.jit import compiled

IDLE = -1
_FADING_LOSS = 0.7  # a fading channel carries about as much as a steady one that is 1.5 dB weaker


@compiled()
def assign_subcarriers(snr: NDArray, active: NDArray) -> NDArray:
    """Each subcarrier's sender [M] for `snr` [K, M], by the paper's max-marginal-rate rule.

    Subcarriers go, one by one, to the `active` [K] agent whose rate they raise most. One that
    raises none stays `IDLE`.
    """
    agents, subcarriers = snr.shape
    owner = np.full(subcarriers, IDLE)
    held = np.zeros(agents)
    rate = np.zeros(agents)
    thinned = np.zeros(
        agents
    )  # the rate of an agent's subcarriers once it shares power with one more
    for m in range(subcarriers):
        best_gain, winner = 0.0, IDLE
        for k in range(agents):
            if active[k]:
                gain = thinned[k] + np.log1p(snr[k, m] / (held[k] + 1)) - rate[k]
                if gain > best_gain:
                    best_gain, winner = gain, k
        if winner != IDLE:
            owner[m] = winner
            rate[winner] += best_gain
            held[winner] += 1
            thinned[winner] = 0
            for n in range(m + 1):
                if owner[n] == winner:
                    thinned[winner] += np.log1p(snr[winner, n] / (held[winner] + 1))
    return owner


@register_jitable
def shannon_bits(snr: Any, mean_snr: Any, accuracy: Any, shared: Any) -> Any:
    """The bits per symbol on one subcarrier, if a sender spreads its power over `shared` of them.

    `accuracy` is the share of the channel's power that the receiver's estimate explains. The
    rest of the signal cannot be equalised, and counts as noise. All arguments broadcast.
    """
    return np.log1p(accuracy * snr / (shared + (1 - accuracy) * mean_snr)) / np.log(2)


@compiled()
def symbol_rates(owner: NDArray, snr: NDArray, mean_snr: NDArray, accuracy: NDArray) -> NDArray:
    """Bits per OFDM symbol [K], for `owner` [M], `snr` [K, M], and the other two [K]."""
    held, rates = np.zeros(len(snr)), np.zeros(len(snr))
    for k in owner:
        if k != IDLE:
            held[k] += 1
    for m, k in enumerate(owner):
        if k != IDLE:
            rates[k] += shannon_bits(snr[k, m], mean_snr[k], accuracy[k], held[k])
    return rates


@compiled()
def broadcast_rate(snr: NDArray, mean_snr: float, accuracy: float) -> float:
    """Bits per OFDM symbol that one listener can take from all subcarriers, for `snr` [M]."""
    rate = 0.0
    for m in range(len(snr)):
        rate += shannon_bits(snr[m], mean_snr, accuracy, len(snr))
    return rate


def expected_rates(
    mean_snr: NDArray, accuracy: NDArray, subcarriers: float, antennas: int = 1, layers: int = 1
) -> NDArray:
    """The expected bits per OFDM symbol on so many subcarriers, before the fading is known.

    Each of the other `layers` on the same subcarriers costs the gain of one antenna.
    """
    shared, gain = np.maximum(subcarriers, 1), antennas - layers + _FADING_LOSS
    return subcarriers * shannon_bits(gain * mean_snr, layers * mean_snr, accuracy, shared)


@lru_cache(maxsize=256)
def in_turn(senders: tuple[int, ...], layers: int, subcarriers: int) -> NDArray:
    """The senders [layers, M] if groups of `layers` senders take the subcarriers in turn."""
    groups = -(-len(senders) // layers)
    table = np.array(senders + (IDLE,) * (groups * layers - len(senders))).reshape(layers, groups)
    return table[:, np.arange(subcarriers) % groups]
