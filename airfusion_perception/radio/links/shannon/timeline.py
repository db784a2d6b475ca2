"""A frame's clock: the time left until the deadline, and the present coherence interval."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from airfusion_perception.radio.channels.base import Channel
from airfusion_perception.radio.ledger import Ledger, Phase, Transmission

_ROUNDING = 1e-7  # of a symbol


class Timeline:
    """Counts OFDM symbols, and writes each transmission into the ledger.

    A draw of the channel holds for `channel.coherence_symbols` after its pilots.
    """

    def __init__(
        self, channel: Channel, deadline_ms: float | None, budget_ms: float | None
    ) -> None:
        self.ledger = Ledger(channel.symbols_per_ms, subcarriers=channel.subcarriers)
        self.interval = 0
        self.used = 0.0  # symbols of the present interval
        self._coherence = channel.coherence_symbols
        self._deadline, self._budget = (
            _whole_symbols(ms, channel.symbols_per_ms) for ms in (deadline_ms, budget_ms)
        )
        self._on_air = self._beside = self._data = 0.0
        self._held = False

    def left(self, phase: Phase) -> float:
        """The symbols that `phase` may still take. Infinite where nothing limits it."""
        left = self._deadline - math.ceil(self._beside - _ROUNDING) - self._on_air
        left = min(left, self._budget - self._data) if phase == "data" else left
        return left if left > _ROUNDING else 0.0

    def left_in_interval(self) -> float:
        left = math.inf if self._held else self._coherence - self.used
        return left if left > _ROUNDING else 0.0

    def part_symbol_left(self) -> float:
        """What is left of a symbol that has begun."""
        return max(math.ceil(self._on_air - _ROUNDING) - self._on_air, 0.0)

    def move_to(self, interval: int) -> None:
        self.interval, self.used = interval, 0.0

    @contextmanager
    def holding_interval(self) -> Iterator[None]:
        """Keep the present channel draw, so that a grant and its data meet the same channel."""
        before, self._held = self._held, True
        try:
            yield
        finally:
            self._held = before

    def spend(self, transmission: Transmission, on_air: bool = True) -> None:
        """Book a transmission. One that is not `on_air` takes time, but none of the interval."""
        self.ledger.transmissions.append(transmission)
        symbols = transmission.symbols * transmission.repeats
        if not on_air:
            self._beside += symbols
            return
        self._on_air += symbols
        if transmission.phase == "data":
            self._data += symbols
        if transmission.phase != "pilots":
            self.used += symbols

    def spend_beside(self, transmission: Transmission) -> bool:
        """Book a message on the separate control channel. False if it would miss the deadline."""
        if fits := transmission.symbols <= self.left(transmission.phase):
            self.spend(transmission, on_air=False)
        return fits

    def repeat(self, first: int, times: float, beside: tuple[Phase, ...]) -> None:
        """Repeat the entries from `first` on, `times` more. Phases `beside` are not on the air."""
        used = self.used
        for earlier in self.ledger.transmissions[first:]:
            self.spend(replace(earlier, repeats=times), earlier.phase not in beside)
        self.used = used


def _whole_symbols(time_ms: float | None, symbols_per_ms: float) -> float:
    if time_ms is None:
        return math.inf
    symbols = round(time_ms * symbols_per_ms)
    return symbols - (symbols / symbols_per_ms > time_ms)
