"""The digital air interface: each subcarrier serves one agent, at its Shannon rate."""

from dataclasses import dataclass

import numba
import numpy as np
from numpy.typing import NDArray

from airfusion_perception.common.seeds import Seed
from airfusion_perception.radio.channel import Channel, Site, from_db

MAX_DRAWS = 256  # a longer transfer goes round the same coherence intervals again


@dataclass(frozen=True)
class Transfer:
    symbols: float  # OFDM symbols until the last bit, or until the deadline
    delivered: NDArray  # [K] bits


def transfer(
    bits: NDArray,
    channel: Channel,
    power_dbm: float,
    site: Site,
    seed: Seed,
    deadline_symbols: float,
) -> Transfer:
    """Send `bits` [K]. Subcarriers are reassigned in each interval, and when an agent is done."""
    draws = 4
    while True:
        snr = from_db(power_dbm) / channel.draw(seed, site, draws).cost()
        left = bits.astype(np.float64)
        symbols = _drain(snr, left, channel.coherence_symbols, deadline_symbols)
        if symbols <= draws * channel.coherence_symbols or draws >= MAX_DRAWS:
            return Transfer(float(np.ceil(symbols)), bits - left)
        draws *= 4


@numba.njit(cache=True, nogil=True)
def symbol_rates(snr: NDArray, active: NDArray) -> NDArray:
    """Bits per OFDM symbol [K] under max-marginal-rate assignment with equal power.

    `snr` [K, M] is the SNR if an agent put all its power on one subcarrier. Subcarriers go, one
    by one, to the agent whose rate they raise most. One that raises none stays idle.
    """
    agents, subcarriers = snr.shape
    owner = np.full(subcarriers, -1)
    rates, held = np.zeros(agents), np.zeros(agents)
    for m in range(subcarriers):
        best_gain = 0.0
        for k in range(agents):
            if active[k]:
                rate = 0.0
                for n in range(m + 1):
                    if owner[n] == k or n == m:
                        rate += np.log1p(snr[k, n] / (held[k] + 1)) / np.log(2.0)
                if rate - rates[k] > best_gain:
                    best_gain, winner = rate - rates[k], k
        if best_gain > 0:
            owner[m] = winner
            rates[winner] += best_gain
            held[winner] += 1
    return rates


def _drain(snr: NDArray, left: NDArray, coherence: int, deadline: float) -> float:
    """Take from `left` until nothing is left or time is up, and return the symbols used."""
    now, period = 0.0, len(snr) * coherence
    edges = np.arange(len(snr) + 1.0) * coherence
    while left.any() and now < deadline:
        rates = np.array([symbol_rates(interval, left > 0) for interval in snr])
        if not rates.any():
            break
        # What each agent could have sent by each edge of one round through the intervals
        sent = np.vstack([np.zeros(len(left)), rates.cumsum(axis=0) * coherence]).T
        before = _sent_by(now, edges, sent)
        done = np.full(len(left), np.inf)
        for k in np.flatnonzero(rates.any(axis=0)):
            rounds, rest = divmod(before[k] + left[k], sent[k, -1])
            done[k] = rounds * period + np.interp(rest, sent[k], edges)
        now = min(done.min(), deadline)
        left[:] = np.where(
            done <= now, 0, np.maximum(left - (_sent_by(now, edges, sent) - before), 0)
        )
    return now


def _sent_by(time: float, edges: NDArray, sent: NDArray) -> NDArray:
    rounds, rest = divmod(time, edges[-1])
    return np.array([rounds * row[-1] + np.interp(rest, edges, row) for row in sent])
