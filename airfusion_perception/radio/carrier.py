"""What a medium needs of the air interface under it, with or without slots."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.radio.channel import from_db
from airfusion_perception.radio.drawn import DrawnChannel
from airfusion_perception.radio.ledger import Phase, Transmission
from airfusion_perception.radio.messages import MediumSettings
from airfusion_perception.radio.slots import SlotTimeline
from airfusion_perception.radio.timeline import Timeline
from airfusion_perception.radio.transmitter import fidelity


@dataclass(frozen=True)
class Reserved:
    """The time of one block of analogue data, which is S symbols long."""

    booked: list[Transmission]  # one that holds the whole block, or one for each symbol
    time: NDArray  # [S], when each symbol is sent
    sounded: NDArray  # [S], when its senders had last heard the ego's pilots


class Carrier(ABC):
    """Carries bits across one drawn channel, within each sender's power and the deadline.

    Times are in OFDM symbols, and rates in bits per OFDM symbol. Agent 0 is the ego. `Medium`
    explains the methods that it passes on.
    """

    timeline: Timeline | SlotTimeline

    def __init__(self, drawn: DrawnChannel, power_dbm: float, settings: MediumSettings) -> None:
        self.drawn, self.channel, self.settings = drawn, drawn.channel, settings
        self.power_mw, self.agents = from_db(power_dbm), len(drawn.path_gain)
        self.mean_snr = self.power_mw * drawn.path_gain / drawn.noise_mw  # [K], known to all
        self.pilot_snr = self.mean_snr / self.channel.subcarriers  # a pilot covers the whole band
        self._out_of_reach = set(np.flatnonzero(self.mean_snr == 0).tolist())
        self.perfect = settings.channel_knowledge == "perfect"
        self.fidelity = fidelity(self.channel)
        self.reserved: list[Reserved] = []
        # Bits a symbol of the paper's error-free control channel, if control takes that
        self.side_rate = 1e3 * (settings.control_rate_mbps or 0) / self.channel.symbols_per_ms

    def send(self, phase: Phase, bits: NDArray, within: float = math.inf) -> NDArray:
        bits = np.asarray(bits, float)
        if self._is_beside(phase):
            return bits * self._send_beside(phase, bits, (0,))
        if self._out_of_reach:
            bits = np.where(self.mean_snr > 0, bits, 0)
        return self._send(phase, bits, within) if max(bits) > 0 else np.zeros(self.agents)

    def broadcast(self, phase: Phase, bits: float, listeners: Sequence[int]) -> bool:
        listeners = list(listeners)
        if not bits or not listeners:
            return True
        if self._is_beside(phase):
            return self._send_beside(phase, bits * np.eye(self.agents)[0], tuple(listeners))
        return self._out_of_reach.isdisjoint(listeners) and self._broadcast(phase, bits, listeners)

    def expected_uplink(self, phase: Phase, senders: Sequence[int]) -> NDArray:
        if self._is_beside(phase):
            return np.full(self.agents, self.side_rate / len(senders))
        return self._expected_uplink(senders).clip(1e-300)

    def expected_downlink(self, phase: Phase, listeners: Sequence[int]) -> NDArray:
        if self._is_beside(phase):
            return np.full(self.agents, self.side_rate)
        return self._expected_downlink(listeners).clip(1e-300)

    @abstractmethod
    def send_pilots(self, senders: Sequence[int], repeats: int | None = None) -> bool: ...

    @abstractmethod
    def symbols_after_pilots(self, senders: Sequence[int], repeats: int | None = None) -> float: ...

    @abstractmethod
    def ego_gains(self, interval: NDArray) -> NDArray:
        """The ego's estimates [B, N, K, M] in intervals [B]; the mean gain where it has none."""

    @abstractmethod
    def helper_gains(self, interval: NDArray, combiner: NDArray | None) -> NDArray:
        """The gains that senders invert in the last B blocks reserved, behind `combiner` [B, N, M].

        They are [B, K, M, T], where T is 1 if they hold for a whole block, and else its symbols.
        """

    @abstractmethod
    def acting_gains(self, interval: NDArray, combiner: NDArray | None) -> NDArray:
        """The true gains that multiply the analogue symbols, with the axes of `helper_gains`."""

    @abstractmethod
    def inversion_error(self, interval: NDArray) -> NDArray: ...

    @abstractmethod
    def _send(self, phase: Phase, bits: NDArray, within: float) -> NDArray: ...

    @abstractmethod
    def _broadcast(self, phase: Phase, bits: float, listeners: list[int]) -> bool: ...

    @abstractmethod
    def _expected_uplink(self, senders: Sequence[int]) -> NDArray: ...

    @abstractmethod
    def _expected_downlink(self, listeners: Sequence[int]) -> NDArray: ...

    def _scaled(self, gains: NDArray) -> NDArray:
        """Gains whose squares are the SNRs with all of a sender's power on one subcarrier."""
        return gains * math.sqrt(self.power_mw / self.drawn.noise_mw)

    def _is_beside(self, phase: Phase) -> bool:
        """Whether a phase takes the paper's control channel, and so none of the band."""
        return phase != "data" and bool(self.side_rate)

    def _send_beside(self, phase: Phase, bits: NDArray, listeners: tuple[int, ...]) -> bool:
        """The paper's control channel: a fixed rate, no errors, and no power."""
        symbols, interval = bits.sum() / self.side_rate, max(self.timeline.interval, 0)
        return self.timeline.spend_beside(
            Transmission(phase, interval, symbols, bits, 0 * bits, listeners)
        )


def combined(gains: NDArray, combiner: NDArray | None) -> NDArray:
    """w^H h: [..., N, K, M] and [..., N, M] -> [..., K, M]. Without w, the first antenna's."""
    if combiner is None:
        return gains[..., 0, :, :]
    return (combiner.conj()[..., None, :] * gains).sum(axis=-3)
