"""The ledger of a frame: the bits, the time and the energy that each phase really spent."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from numpy.typing import NDArray

Phase = Literal["query", "pilots", "feedback", "grant", "data"]
CONTROL: tuple[Phase, ...] = ("query", "pilots", "feedback", "grant")


@dataclass(frozen=True)
class Transmission:
    """One entry of the ledger: a span of time in one phase and one coherence interval."""

    phase: Phase
    interval: int  # the coherence interval, or on the sidelink the slot
    symbols: float  # its length in OFDM symbols
    bits: NDArray  # [K], the bits delivered from each agent; zeros for pilots and analogue data
    energy: NDArray  # [K], each agent's power in mW, summed over the symbols
    listeners: tuple[int, ...] = (0,)  # the ego, unless the ego broadcasts
    repeats: float = 1  # a very long message reuses the same channel draws this many times
    analogue: bool = False  # whether it carries analogue symbols in place of bits


@dataclass(frozen=True)
class Ledger:
    """The time, the bits and the energy that one frame spent on the air.

    Its phases are "query", "pilots", "feedback" (the helpers' lists of voxels), "grant" (the ego's
    pairing) and "data". All but the last are control.

    Examples:
        >>> import airfusion_perception as af
        >>> ledger = af.perceive(af.load_model(), af.open_dataset("demo")[0]).ledger
        >>> 0 < ledger.time_ms("pilots", "grant") < ledger.control_ms < ledger.total_ms
        True
    """

    symbols_per_ms: float
    transmissions: list[Transmission] = field(default_factory=list)
    subcarriers: int = 0  # the width of the band

    def time_ms(self, *phases: Phase) -> float:
        """The total time of the given phases, in ms."""
        return self._symbols(phases) / self.symbols_per_ms

    def bits(self, *phases: Phase) -> float:
        """The bits that all agents together delivered in the given phases."""
        bits = [t.bits * t.repeats for t in self.transmissions if t.phase in phases]
        return round(float(np.sum(bits)), 6)

    @property
    def airtime_ms(self) -> float:
        """The time of the data phase, in ms."""
        return self.time_ms("data")

    @property
    def control_ms(self) -> float:
        """The time of all phases except the data, in ms."""
        return self.time_ms(*CONTROL)

    @property
    def total_ms(self) -> float:
        """The time of all phases, in ms. `link.deadline_ms` limits it."""
        return self.time_ms(*CONTROL, "data")

    @property
    def control_bits(self) -> float:
        """The bits of all phases but the data."""
        return self.bits(*CONTROL)

    @property
    def payload_bytes(self) -> float | None:
        """The bytes that the data phase delivered, or None if it carried analogue symbols.

        Voxel lists and other control messages are not included, and neither are CRCs or
        transmissions that failed.
        """
        return None if any(t.analogue for t in self.transmissions) else self.bits("data") / 8

    @property
    def channel_uses(self) -> float:
        """The band's subcarriers times the OFDM symbols of the data phase.

        A resource element counts once, whether one agent, several or none transmit on it.
        """
        return self.subcarriers * self._symbols(("data",))

    @property
    def energy_mj(self) -> float:
        """The energy that all agents radiated, including the ego, in mJ."""
        energy = np.sum([t.energy * t.repeats for t in self.transmissions])
        return float(energy) / self.symbols_per_ms / 1e3

    def _symbols(self, phases: tuple[Phase, ...]) -> float:
        symbols = sum(t.symbols * t.repeats for t in self.transmissions if t.phase in phases)
        return round(symbols, 7)  # so that fractions of a symbol add up to a whole one
