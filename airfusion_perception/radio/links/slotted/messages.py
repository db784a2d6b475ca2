"""Digital messages in slots: transport blocks that can fail, and are then sent again.

A decoded block gets no answer. After a failure the other side takes a slot to say so. That answer
also lets the ego grant shares and an MCS from what it has measured.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.radio.channels.drawn import DrawnChannel
from airfusion_perception.radio.ledger import Phase
from airfusion_perception.radio.links.carrier import Carrier
from airfusion_perception.radio.links.settings import MediumSettings
from airfusion_perception.radio.links.slotted import mcs
from airfusion_perception.radio.links.slotted.adaptation import PILOT_SYMBOLS, Adaptation, Allotment
from airfusion_perception.radio.links.slotted.timeline import SlotTimeline
from airfusion_perception.radio.links.spatial import mmse_snr
from airfusion_perception.radio.slots import SLOT_SYMBOLS, USABLE_SYMBOLS

_HEADER_SYMBOLS = PILOT_SYMBOLS + 1  # and the sidelink control information
_PAYLOAD_SYMBOLS = USABLE_SYMBOLS - _HEADER_SYMBOLS
_BLIND_SLOTS, _GRANTED_SLOTS = 3, 12  # after so many, the helpers stop to listen for a grant
_GRANT_BITS = 40  # for each sender: its failed blocks, its subcarriers and its MCS
_STEP_DB = 3.0  # how much more careful the choice of an MCS is after each failure
_MARGIN_DB = 1.0


class _Message:
    """One sender's bits. Only those before the first gap are of use to the receiver."""

    def __init__(self, bits: float) -> None:
        self.bits, self.failures = bits, 0
        self.waiting: list[tuple[float, float]] = [(0, bits)]
        self.failed: list[tuple[float, float]] = []

    @property
    def left(self) -> float:
        return sum(end - start for start, end in self.waiting)

    @property
    def delivered(self) -> float:
        return min((start for start, _ in self.failed + self.waiting), default=self.bits)

    def send(self, bits: float, decoded: bool) -> None:
        while bits > 0 and self.waiting:
            start, end = self.waiting.pop(0)
            if end - start > bits + 1e-6:
                self.waiting.insert(0, (start + bits, end))
                end = start + bits
            self.failed += [] if decoded else [(start, end)]
            bits -= end - start

    def end_round(self, delivered_before: float) -> None:
        """Queue the failed blocks again, and count how often the first of them has failed."""
        stuck = self.delivered == delivered_before
        self.failures = self.failures + 1 if stuck else int(bool(self.failed))
        self.waiting, self.failed = self.failed + self.waiting, []


class SlotMessages(Carrier):
    """The digital half of a carrier with slots."""

    timeline: SlotTimeline

    def __init__(self, drawn: DrawnChannel, power_dbm: float, settings: MediumSettings) -> None:
        super().__init__(drawn, power_dbm, settings)
        channel, slots = self.channel, self.channel.slots
        assert slots is not None and drawn.rays is not None
        self.timeline = SlotTimeline(channel, settings.deadline_ms, settings.airtime_budget_ms)
        self._rays, self._retransmissions = drawn.rays, slots.retransmissions
        self._adapt = Adaptation(self.mean_snr, channel.subcarriers, self.fidelity, self.perfect)
        self._decoding = drawn.seed.rng("decoding")
        self._header_slot = -1
        self._heard: list[tuple[int, list[int]]] = []  # when the ego had pilots, and from whom

    def symbols_after_pilots(self, senders: Sequence[int], repeats: int | None = None) -> float:
        """The rates allow for pilots already, so this only takes off the slots of the grants."""
        slots = self.timeline.slots_left("pilots")
        if slots == math.inf:
            return slots
        grants = math.ceil(max(slots - _BLIND_SLOTS - 2, 0) / (_GRANTED_SLOTS + 1))
        return self.timeline.left("pilots") - grants * SLOT_SYMBOLS

    def _expected_uplink(self, senders: Sequence[int]) -> NDArray:
        antennas = self.channel.antennas
        layers = self._adapt.blind_layers(list(senders), antennas)
        return _net(self._adapt.blind_rates(len(senders), antennas, layers))

    def _expected_downlink(self, listeners: Sequence[int]) -> NDArray:
        return _net(self._adapt.blind_rates(1, 1, 1))

    def _send(self, phase: Phase, bits: NDArray, within: float) -> NDArray:
        timeline, antennas = self.timeline, self.channel.antennas
        senders = np.flatnonzero((bits > 0) & self._adapt.in_reach(antennas)).tolist()
        messages = {k: _Message(bits[k]) for k in senders}
        last_slot = timeline.interval + max(within / SLOT_SYMBOLS, 1)
        allotment = self._adapt.blind(senders, antennas) if senders else None
        burst, active = _BLIND_SLOTS, messages
        while allotment:
            before = {k: message.delivered for k, message in active.items()}
            slots = min(timeline.slots_left(phase), last_slot - timeline.interval)
            # A grant with less than two slots after it would not pay.
            end = timeline.interval + (burst if slots >= burst + 3 else slots)
            self._burst(phase, active, allotment, end)
            for k, message in active.items():
                message.end_round(before[k])
            active = {
                k: m for k, m in active.items() if m.left and m.failures <= self._retransmissions
            }
            slots = min(timeline.slots_left(phase), last_slot - timeline.interval)
            allotment = self._grant(active) if active and slots >= 2 else None
            burst = _GRANTED_SLOTS
        delivered = np.zeros(self.agents)
        delivered[senders] = [message.delivered for message in messages.values()]
        return delivered

    def _broadcast(self, phase: Phase, bits: float, listeners: list[int]) -> bool:
        if not self._adapt.in_reach(1)[listeners].all():
            return False
        message = _Message(bits)
        while True:
            before, allotment = message.delivered, self._downlink(listeners, message.failures)
            missed = self._burst(phase, {0: message}, allotment, math.inf, listeners)
            message.end_round(before)
            if not message.left:
                return True
            if message.failures > self._retransmissions or self.timeline.slots_left(phase) < 2:
                return False
            self._uplink_pilots(missed)  # with nothing else in their slot, they say "again"

    def _downlink(self, listeners: list[int], failures: int) -> Allotment:
        """The allotment of a broadcast from the ego's first antenna, for the weakest listener."""
        uses, width = np.zeros((self.agents, self.channel.subcarriers), bool), self._adapt.widths
        uses[0, : width(self.channel.subcarriers, 1)[listeners].min()] = True
        snr_db = self._adapt.cautious_snr_db(uses[0].sum(), 1, 1)[listeners].min()
        return Allotment(uses, np.full(self.agents, mcs.highest_mcs(snr_db - _STEP_DB * failures)))

    def _grant(self, active: dict[int, _Message]) -> Allotment | None:
        """The ego's answer. A sender that does not hear it stays silent in the next round."""
        left, failures = np.zeros((2, self.agents))
        for k, message in active.items():
            left[k], failures[k] = message.left, message.failures
        gains = self._scaled(self.ego_gains(np.array([self.timeline.interval]))[0])
        trust = self.channel.correlation(3 * SLOT_SYMBOLS / self.channel.symbols_per_ms) ** 2

        def judge(uses: NDArray, cautious_db: NDArray) -> NDArray:
            bits = np.log2(1 + self._sinr(gains, uses)).sum(axis=1) / uses.sum(axis=1).clip(1)
            measured_db = 10 * np.log10((2**bits - 1).clip(1e-30)) - _MARGIN_DB
            return trust * measured_db + (1 - trust) * cautious_db - _STEP_DB * failures

        allotment = self._adapt.granted(left, self.channel.antennas, judge)
        listeners, bits = list(active), _GRANT_BITS * len(active)
        if self._is_beside("grant"):
            return allotment if self.broadcast("grant", bits, listeners) else None
        grant, downlink = _Message(bits), self._downlink(listeners, 2)
        allotment.uses[self._burst("grant", {0: grant}, downlink, math.inf, listeners)] = False
        if not allotment.uses.any() and self.timeline.make_room("grant", False, 1):
            self.timeline.book("grant", 1, np.zeros(self.agents))  # the ego listens in vain
        return None if grant.left else allotment

    def _burst(
        self,
        phase: Phase,
        messages: dict[int, _Message],
        allotment: Allotment,
        last_slot: float,
        listeners: list[int] | None = None,
    ) -> list[int]:
        """Send a block from each sender in each slot, to the ego or else from it to `listeners`.

        Returns the helpers on whose links a block failed.
        """
        timeline, rates, missed = self.timeline, allotment.rates, set[int]()
        from_ego, senders = listeners is not None, list(messages)
        while senders := [
            k for k in senders if messages[k].left and rates[k] * _PAYLOAD_SYMBOLS > mcs.CRC_BITS
        ]:
            if not self._open(phase, from_ego, senders, last_slot):
                break
            needed = {k: math.ceil((messages[k].left + mcs.CRC_BITS) / rates[k]) for k in senders}
            symbols = min(max(needed.values()), timeline.room(phase, from_ego))
            snr_of = self._block_snr(timeline.now + symbols / 2, allotment.uses, senders, from_ego)
            arrived, power_mw = np.zeros((2, self.agents))
            for k in senders:
                bits = min(messages[k].left, math.floor(rates[k] * symbols) - mcs.CRC_BITS)
                if bits <= 0:
                    continue
                index, size = allotment.mcs[k], bits + mcs.CRC_BITS
                failed = [
                    link
                    for link in listeners or [k]
                    if self._decoding.random()
                    < mcs.block_error_rate(mcs.effective_snr_db(snr_of(link), index), index, size)
                ]
                missed.update(failed)
                messages[k].send(bits, decoded=not failed)
                arrived[k] = 0 if failed else bits
                power_mw[k] = self.power_mw * min(needed[k] / symbols, 1)
            timeline.book(phase, symbols, power_mw, arrived, tuple(listeners or [0]))
        return sorted(missed)

    def _open(self, phase: Phase, from_ego: bool, senders: list[int], last_slot: float) -> bool:
        """Find room for a payload, and send the slot's pilots and control if it has none yet."""
        timeline = self.timeline
        if self._header_slot == timeline.interval and timeline.room(phase, from_ego):
            return True
        if timeline.interval + 1 > last_slot or not timeline.make_room(
            phase, from_ego, _HEADER_SYMBOLS + 1
        ):
            return False
        self._header_slot, power_mw = timeline.interval, self._power_of(senders)
        if not from_ego:  # pilots are spread over the slot
            self._heard.append((SLOT_SYMBOLS * timeline.interval + SLOT_SYMBOLS // 2, senders))
        timeline.book("pilots", PILOT_SYMBOLS, power_mw)
        timeline.book(phase, _HEADER_SYMBOLS - PILOT_SYMBOLS, power_mw)
        return True

    def _uplink_pilots(self, senders: list[int]) -> bool:
        """One symbol, in which the senders interleave their pilots."""
        if not self.timeline.make_room("pilots", False, 1):
            return False
        self._heard.append((self.timeline.now, senders))
        self.timeline.book("pilots", 1, self._power_of(senders))
        return True

    def _block_snr(
        self, time: float, uses: NDArray, senders: list[int], from_ego: bool
    ) -> Callable[[int], NDArray]:
        """For a link, the SINR on each subcarrier of its block."""
        gains = self._scaled(self._rays.at(np.array([time]))[0])
        if from_ego:
            alone = np.eye(self.agents, dtype=bool)[..., None] & uses[0]
            return lambda link: self._sinr(gains[:1], alone[link])[link, uses[0]]
        uses = uses & (self._power_of(senders) > 0)[:, None]
        sinr = self._sinr(gains, uses)
        return lambda link: sinr[link, uses[link]]

    def _sinr(self, gains: NDArray, uses: NDArray) -> NDArray:
        accuracy = self._adapt.accuracy(uses.sum(axis=1), max(uses.sum(axis=0).max(), 1))
        return mmse_snr(gains, uses, self.mean_snr, accuracy)

    def _power_of(self, senders: list[int]) -> NDArray:
        return self.power_mw * np.bincount(senders, minlength=self.agents)


def _net(rates: NDArray) -> NDArray:
    """Rates as a mean over all symbols of a slot."""
    return (rates * _PAYLOAD_SYMBOLS - mcs.CRC_BITS).clip(0) / SLOT_SYMBOLS
