"""The interface between the medium and a link layer, with or without slots."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.radio.channels.base import from_db
from airfusion_perception.radio.channels.drawn import DrawnChannel
from airfusion_perception.radio.control import ListCode, ShortListCode
from airfusion_perception.radio.ledger import Phase, Transmission
from airfusion_perception.radio.links.settings import MediumSettings
from airfusion_perception.radio.links.shannon.timeline import Timeline
from airfusion_perception.radio.links.slotted.timeline import SlotTimeline
from airfusion_perception.radio.transmitter import fidelity, offsets_khz


@dataclass(frozen=True)
class Reserved:
    """A stretch of S OFDM symbols that is reserved for analogue data, such as one block."""

    booked: list[Transmission]  # one ledger entry for the whole stretch, or one for each symbol
    time: NDArray  # [S], when each symbol is sent
    sounded: NDArray  # [S], when its senders had last heard the ego's pilots


class Carrier(ABC):
    """Carries bits and analogue symbols across one drawn channel, within power and deadline.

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
        # Resource elements of `Medium.superpose`: those with a sender, and those with several
        self.elements_used = self.elements_superposed = 0
        # The rate of the paper's separate control channel in bits per symbol, or 0 without one
        self.side_rate = 1e3 * (settings.control_rate_mbps or 0) / self.channel.symbols_per_ms
        self.control_on_air = not self.side_rate
        self.list_code = ShortListCode() if self.control_on_air else ListCode()

    def send(self, phase: Phase, bits: NDArray, within: float = math.inf) -> NDArray:
        bits = np.asarray(bits, float)
        if self._is_beside(phase):
            return bits * self._send_beside(phase, bits, (0,))
        if self._out_of_reach:
            bits = np.where(self.mean_snr > 0, bits, 0)
        return self._send(phase, bits, within) if max(bits) > 0 else np.zeros(self.agents)

    def send_packets(self, list_bits: NDArray, payload_bits: NDArray) -> tuple[NDArray, NDArray]:
        """Each agent sends a voxel list and then its payload, with these lengths [K].

        Returns whether each whole list has arrived [K], and the payload bits that have [K].
        """
        listed = self.send("feedback", list_bits) >= list_bits
        return listed, self.send("data", payload_bits * listed)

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

    def count_senders(self, senders: NDArray) -> None:
        """Record how many agents transmit on each resource element, for the metrics."""
        self.elements_used += int(np.sum(senders > 0))
        self.elements_superposed += int(np.sum(senders > 1))

    def pilot_ages_ms(self, stretches: Sequence[Reserved]) -> NDArray:
        """How old the senders' estimates are at each symbol of B equally long stretches, [B, S]."""
        return np.array([s.time - s.sounded for s in stretches]) / self.channel.symbols_per_ms

    def phase_drift(self, stretches: Sequence[Reserved]) -> NDArray:
        """The phase factors [B, K, S or 1] that frequency offsets add after the last pilots."""
        if not self.channel.frequency_offset_hz:
            return np.ones((len(stretches), self.agents, 1))
        offsets = offsets_khz(self.channel, self.drawn.seed, self.agents)
        return np.exp(2j * np.pi * offsets[:, None] * self.pilot_ages_ms(stretches)[:, None])

    @abstractmethod
    def send_pilots(self, senders: Sequence[int], repeats: int | None = None) -> bool:
        """Send the pilots that are missing in this interval. False if the deadline prevents it."""

    @abstractmethod
    def symbols_after_pilots(self, senders: Sequence[int], repeats: int | None = None) -> float:
        """The symbols until the deadline, minus the pilots that these senders will need."""

    @abstractmethod
    def refresh_estimates(self, senders: Sequence[int], repeats: int | None) -> bool:
        """Like `send_pilots`, but estimates that have expired are replaced too."""

    @abstractmethod
    def helper_estimates(self, symbols: int | None) -> NDArray: ...

    @abstractmethod
    def ego_estimates(self) -> NDArray: ...

    @abstractmethod
    def coherent_symbols(self) -> int: ...

    @abstractmethod
    def reserve_symbols(self, symbols: int) -> list[Reserved]:
        """Reserve time for as many of these analogue symbols as the deadline allows."""

    @abstractmethod
    def book_energy(self, stretch: Reserved, power_mw: NDArray) -> None:
        """Record that the agents radiate `power_mw` [K, S or 1] in the symbols of `stretch`."""

    @abstractmethod
    def true_gains(self, stretch: Reserved) -> NDArray:
        """The gains [N, K, S or 1, M] that act in `stretch`, without `phase_drift`."""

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
    def inversion_error(self, interval: NDArray) -> NDArray:
        """The error power [B, K] that imperfect CSI leaves on a symbol of unit power.

        It applies to a subcarrier that has the link's mean gain.
        """

    @abstractmethod
    def _send(self, phase: Phase, bits: NDArray, within: float) -> NDArray: ...

    @abstractmethod
    def _broadcast(self, phase: Phase, bits: float, listeners: list[int]) -> bool: ...

    @abstractmethod
    def _expected_uplink(self, senders: Sequence[int]) -> NDArray: ...

    @abstractmethod
    def _expected_downlink(self, listeners: Sequence[int]) -> NDArray: ...

    def _mean_amplitudes(self) -> NDArray:
        """The roots of the mean gains [K, M], which replace the estimates without pilots."""
        return np.sqrt(self.drawn.path_gain)[:, None].repeat(self.channel.subcarriers, axis=1)

    def _scaled(self, gains: NDArray) -> NDArray:
        """Gains whose squares are the SNRs with all of a sender's power on one subcarrier."""
        return gains * math.sqrt(self.power_mw / self.drawn.noise_mw)

    def _is_beside(self, phase: Phase) -> bool:
        """Whether a phase uses the paper's separate control channel, and so none of the band."""
        return phase != "data" and bool(self.side_rate)

    def _send_beside(self, phase: Phase, bits: NDArray, listeners: tuple[int, ...]) -> bool:
        """Send on the separate control channel, which has a fixed rate and needs no power."""
        symbols, interval = bits.sum() / self.side_rate, max(self.timeline.interval, 0)
        return self.timeline.spend_beside(
            Transmission(phase, interval, symbols, bits, 0 * bits, listeners)
        )


def held(gains: NDArray, symbols: int | None) -> NDArray:
    """Gains [K, M] repeated for T `symbols` as [K, T, M], or unchanged if that is None."""
    return gains if symbols is None else gains[:, None].repeat(symbols, axis=1)


def regularised(estimate: NDArray, error: NDArray) -> NDArray:
    """The gain whose inverse is conj(h) / (|h|^2 + error), for an `estimate` h with that error.

    That precoder has the least mean square error at the receiver.
    """
    return estimate + error / np.where(estimate == 0, np.inf, estimate.conj())


def combined(gains: NDArray, combiner: NDArray | None) -> NDArray:
    """w^H h [..., K, M] for gains [..., N, K, M] and w [..., N, M]. Without w, antenna 0's h."""
    if combiner is None:
        return gains[..., 0, :, :]
    return (combiner.conj()[..., None, :] * gains).sum(axis=-3)
