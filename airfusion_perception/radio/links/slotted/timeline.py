"""A frame's clock in NR's slots. One side sends for a whole slot, since radios are half duplex."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.radio.channels.base import Channel
from airfusion_perception.radio.ledger import Ledger, Phase, Transmission
from airfusion_perception.radio.slots import SLOT_SYMBOLS, USABLE_SYMBOLS


class SlotTimeline:
    """Counts OFDM symbols in whole slots, and writes each transmission into the ledger.

    An opened slot is charged in full, so the ledger's last entry is the slot's unused part.
    """

    def __init__(
        self, channel: Channel, deadline_ms: float | None, budget_ms: float | None
    ) -> None:
        self.ledger = Ledger(channel.symbols_per_ms, subcarriers=channel.subcarriers)
        self.interval = -1  # the present slot
        self._deadline, self._budget = (
            math.inf if ms is None else ms * channel.symbols_per_ms // SLOT_SYMBOLS * SLOT_SYMBOLS
            for ms in (deadline_ms, budget_ms)
        )
        self._from_ego, self._used, self._beside = False, USABLE_SYMBOLS, 0.0
        self._data_slots: set[int] = set()

    @property
    def now(self) -> int:
        """The number of the next usable symbol, counted from the start of the frame."""
        return SLOT_SYMBOLS * self.interval + 1 + self._used

    @property
    def slot_middle(self) -> int:
        return SLOT_SYMBOLS * self.interval + SLOT_SYMBOLS // 2

    def upcoming(self, symbols: int) -> NDArray:
        """The times of the helpers' next usable symbols, if the ego sends nothing in between."""
        used = USABLE_SYMBOLS if self._from_ego else self._used
        slot, place = np.divmod(used + np.arange(symbols), USABLE_SYMBOLS)
        return SLOT_SYMBOLS * (self.interval + slot) + 1 + place

    def left(self, phase: Phase) -> float:
        """The symbols that `phase` may still take, counting 14 for each new slot."""
        return self.slots_left(phase) * SLOT_SYMBOLS + self.room(phase, self._from_ego)

    def slots_left(self, phase: Phase) -> float:
        symbols = self._deadline - math.ceil(self._beside / SLOT_SYMBOLS) * SLOT_SYMBOLS
        slots = symbols / SLOT_SYMBOLS - self.interval - 1
        return max(min(slots, self._data_slots_left()) if phase == "data" else slots, 0)

    def room(self, phase: Phase, from_ego: bool) -> int:
        """The symbols that this side can still fill in the present slot."""
        over_budget = self._data_slots_left() < 1 and self.interval not in self._data_slots
        if from_ego != self._from_ego or (phase == "data" and over_budget):
            return 0
        return USABLE_SYMBOLS - self._used

    def make_room(self, phase: Phase, from_ego: bool, symbols: int) -> bool:
        """Open a slot unless the present one has so many symbols left. False if time is up."""
        return self.room(phase, from_ego) >= symbols or self.open_slot(phase, from_ego)

    def open_slot(self, phase: Phase, from_ego: bool) -> bool:
        """Start a new slot for the ego or for the helpers. False if time is up."""
        if self.slots_left(phase) < 1:
            return False
        self.interval, self._from_ego, self._used = self.interval + 1, from_ego, 0
        return True

    def book(
        self,
        phase: Phase,
        symbols: int,
        power_mw: NDArray,
        bits: NDArray | None = None,
        listeners: tuple[int, ...] = (0,),
        analogue: bool = False,
    ) -> Transmission:
        """Fill the next symbols of the slot, in which each agent radiates `power_mw` [K]."""
        entries, none = self.ledger.transmissions, np.zeros(len(power_mw))
        if self._used:
            entries.pop()
        length = symbols + (not self._used)
        bits = none if bits is None else bits
        booked = Transmission(
            phase, self.interval, length, bits, power_mw * length, listeners, analogue=analogue
        )
        self._used += symbols
        rest = replace(booked, symbols=SLOT_SYMBOLS - 1 - self._used, bits=none, energy=none)
        entries += [booked, rest]
        if phase == "data":
            self._data_slots.add(self.interval)
        return booked

    def spend_beside(self, transmission: Transmission) -> bool:
        """Book a message on the separate control channel. False if it would miss the deadline."""
        beside = math.ceil((self._beside + transmission.symbols) / SLOT_SYMBOLS)
        if (beside + self.interval + 1) * SLOT_SYMBOLS > self._deadline:
            return False
        self._beside += transmission.symbols
        self.ledger.transmissions.insert(-1, transmission)
        return True

    def _data_slots_left(self) -> float:
        return self._budget / SLOT_SYMBOLS - len(self._data_slots)
