"""Digital messages in slots: transport blocks that can fail, and are then sent again.

A sender has one transport block in a slot, on whole sub-channels. Helpers start with equal turns.
If bits remain after a few slots, the ego takes a slot to report the failed blocks and to grant
turns in proportion to what each helper has left. A decoded block gets no acknowledgement.

Every slot of the ego's carries pilots across the band. Digital senders predict their channel from
them just as analogue senders do, and choose each block's MCS by that prediction.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.radio.channels.drawn import DrawnChannel
from airfusion_perception.radio.ledger import Phase
from airfusion_perception.radio.links.carrier import Carrier
from airfusion_perception.radio.links.settings import MediumSettings
from airfusion_perception.radio.links.slotted import mcs, transport
from airfusion_perception.radio.links.slotted.adaptation import OUTAGE, RoundRobin, Scheduler
from airfusion_perception.radio.links.slotted.prediction import (
    MAX_PILOTS,
    PILOT_POSITIONS,
    Predictor,
    cautious_amplitudes,
)
from airfusion_perception.radio.links.slotted.queue import SendQueue
from airfusion_perception.radio.links.slotted.timeline import SlotTimeline
from airfusion_perception.radio.slots import SLOT_SYMBOLS, USABLE_SYMBOLS

_BLIND_SLOTS, _GRANTED_SLOTS = 3, 12  # the helpers then listen for a grant, if each has had a turn
_GRANT_BITS = 40  # for each sender: its failed blocks, its weight in the schedule and its SINR
_BACKOFF_DB = 3.0  # each failure lowers the SNR for which the MCS is chosen by this much
_MARGIN_DB = 1.0  # below an estimated SNR


@dataclass(frozen=True)
class _Round:
    """The helpers' slots between two of the ego's."""

    schedule: RoundRobin
    slots: int
    planned_snr_db: Callable[[NDArray, int], NDArray]  # [K], from `uses` [K, M] and the layers
    silent: Sequence[int] = ()  # the helpers that missed the grant


class SlotMessages(Carrier):
    """The digital half of a carrier with slots."""

    timeline: SlotTimeline

    def __init__(self, drawn: DrawnChannel, power_dbm: float, settings: MediumSettings) -> None:
        super().__init__(drawn, power_dbm, settings)
        channel, slots = self.channel, self.channel.slots
        assert slots is not None and drawn.rays is not None
        self.timeline = SlotTimeline(channel, settings.deadline_ms, settings.airtime_budget_ms)
        self._rays, self._retransmissions = drawn.rays, slots.retransmissions
        self.scheduler = Scheduler(self.mean_snr, channel.subcarriers, self.fidelity, self.perfect)
        self._decoding = drawn.seed.rng("decoding")
        self._heard: list[tuple[int, list[int]]] = []  # when the ego had pilots, and from whom
        self.predictor = Predictor(
            drawn,
            (not self.perfect) / self.pilot_snr.clip(1e-30),
            self.scheduler.in_reach(1) & (np.arange(self.agents) > 0),
            settings.pilot_repeats,
        )
        self._ego_pilots: NDArray | None = None  # the times of its first antenna's latest pilots
        self._pilots_ending_at: dict[int, NDArray] = {}  # all of its pilots, by their last time

    def send_packets(self, list_bits: NDArray, payload_bits: NDArray) -> tuple[NDArray, NDArray]:
        """A list and its payload share their transport blocks."""
        if not self.control_on_air:
            return super().send_packets(list_bits, payload_bits)
        phase: Phase = "data" if payload_bits.any() else "feedback"
        delivered = self._send_uplink(phase, list_bits + payload_bits, list_bits, math.inf, False)
        return delivered >= list_bits, (delivered - list_bits).clip(0)

    def blind_schedule(self, senders: Sequence[int]) -> RoundRobin | None:
        """The turns of those `senders` that are in reach, or None if there are none."""
        in_reach = self.scheduler.in_reach(self.channel.antennas)
        senders = [k for k in senders if in_reach[k]]
        return self.scheduler.blind(senders, self.channel.antennas) if senders else None

    def broadcast_block_bits(self, beams: int = 0) -> NDArray:
        """The bits [K] that one of the ego's slots carries, if that link is its weakest."""
        pilot_symbols = self._ego_pilot_symbols(beams)
        widest, expected = self.scheduler.widest(1).tolist(), self.scheduler.expected_block_bits
        return np.array([expected(n, 1, 1, pilot_symbols)[k] for k, n in enumerate(widest)])

    def symbols_after_pilots(self, senders: Sequence[int], repeats: int | None = None) -> float:
        """The rates allow for pilots already, so this only subtracts the slots of the grants."""
        slots, schedule = self.timeline.slots_left("pilots"), self.blind_schedule(senders)
        if slots < math.inf and schedule:
            blind = schedule.whole_cycles(_BLIND_SLOTS)
            slots -= math.ceil(max(slots - blind - 2, 0) / (_GRANTED_SLOTS + 1))
        return slots * SLOT_SYMBOLS

    def _expected_uplink(self, senders: Sequence[int]) -> NDArray:
        """Under a short deadline, only the turns before it count."""
        if not (schedule := self.blind_schedule(senders)):
            return np.zeros(self.agents)
        period, left = len(schedule.groups), self.timeline.slots_left("pilots")
        slots = int(left) if 0 < left < schedule.whole_cycles(_BLIND_SLOTS) + 3 else period
        bits = self.scheduler.expected_bits(schedule, slots, self.channel.antennas)
        return bits.mean(axis=0) / SLOT_SYMBOLS

    def _expected_downlink(self, listeners: Sequence[int]) -> NDArray:
        return self.broadcast_block_bits() / SLOT_SYMBOLS

    def _send(self, phase: Phase, bits: NDArray, within: float) -> NDArray:
        return self._send_uplink(phase, bits, 0 * bits, within, sounding=phase == "feedback")

    def _send_uplink(
        self, phase: Phase, bits: NDArray, list_bits: NDArray, within: float, sounding: bool
    ) -> NDArray:
        """Send `bits` [K] in rounds, and return how many arrive without a gap.

        With `sounding`, each slot ends with a symbol of pilots across the whole band, which the
        ego needs for the pairing.
        """
        timeline, delivered = self.timeline, np.zeros(self.agents)
        if not (schedule := self.blind_schedule(np.flatnonzero(bits > 0).tolist())):
            return delivered
        queues = {k: SendQueue(bits[k], list_bits[k]) for group in schedule.groups for k in group}
        last_slot, active = timeline.interval + max(within / SLOT_SYMBOLS, 1), queues

        def slots_left() -> float:
            return min(timeline.slots_left(phase), last_slot - timeline.interval)

        this: _Round | None = _Round(schedule, _BLIND_SLOTS, self._cautious_snr_db)
        while this:
            slots = this.schedule.whole_cycles(this.slots)
            if slots_left() < slots + 3:  # a grant with fewer than two slots after it would not pay
                slots = int(slots_left())
            self._play_round(phase, active, this, slots, list(queues) if sounding else [])
            for queue in active.values():
                queue.end_round()
            active = {k: q for k, q in active.items() if q.left and not self._gives_up(q)}
            this = self._grant(active) if active and slots_left() >= 2 else None
        delivered[list(queues)] = [queue.delivered for queue in queues.values()]
        return delivered

    def _play_round(
        self,
        phase: Phase,
        queues: dict[int, SendQueue],
        this: _Round,
        slots: int,
        sounding: list[int],
    ) -> None:
        """Play up to `slots` slots. A turn stays empty if its sender has finished."""
        for turns in islice(this.schedule.slots(), slots):
            waiting = {k: q for k, q in queues.items() if q.left and k not in this.silent}
            if not waiting or not self.timeline.open_slot(phase, from_ego=False):
                return
            sending = {k: queue for k, queue in waiting.items() if k in turns}
            uses = self.scheduler.uses({k: turns[k] for k in sending})
            expected_db = self._expected_snr_db(this, uses)
            sinr = self.scheduler.sinr(self._slot_gains(), uses)
            blocks = {
                k: self._send_block(queue, expected_db[k], {k: sinr[k, uses[k]]}, bool(sounding))[0]
                for k, queue in sending.items()
            }
            self._book_blocks(phase, blocks, bool(sounding), (0,))
            self._heard.append((self.timeline.slot_middle, list(sending)))
            if sounding:
                self._uplink_pilots(sounding)

    def _grant(self, active: dict[int, SendQueue]) -> _Round | None:
        """The ego's answer to a round. None if it misses the deadline."""
        left = np.bincount(list(active), [queue.left for queue in active.values()], self.agents)
        gains = self._scaled(self.ego_gains(np.array([self.timeline.interval]))[0])
        trust = self.channel.correlation(3 * SLOT_SYMBOLS / self.channel.symbols_per_ms) ** 2

        def at_ego_db(uses: NDArray, layers: int) -> NDArray:
            """The ego relies on its estimates only as far as they will still hold."""
            measured_db = _effective_db(self.scheduler.sinr(gains, uses), uses) - _MARGIN_DB
            return trust * measured_db + (1 - trust) * self._cautious_snr_db(uses, layers)

        schedule = self.scheduler.granted(left, self.channel.antennas, at_ego_db)
        listeners, bits, missed = list(active), _GRANT_BITS * len(active), list[int]()
        if self._is_beside("grant"):
            sent = self.broadcast("grant", bits, listeners)
        else:
            grant = SendQueue(bits)
            grant.failures = 2  # it is sent only once, so it takes a robust MCS
            missed = self._broadcast_round("grant", grant, listeners, 0)
            sent = not grant.left
        if len(missed) == len(listeners) and self.timeline.open_slot("grant", from_ego=False):
            self.timeline.book("grant", USABLE_SYMBOLS, np.zeros(self.agents))  # nobody answers
        return _Round(schedule, _GRANTED_SLOTS, at_ego_db, missed) if sent else None

    def _broadcast(self, phase: Phase, bits: float, listeners: list[int], beams: int = 0) -> bool:
        if not self.scheduler.in_reach(1)[listeners].all():
            return False
        queue = SendQueue(bits)
        while True:
            missed = self._broadcast_round(phase, queue, listeners, beams)
            queue.end_round()
            if not queue.left:
                return True
            if self._gives_up(queue) or self.timeline.slots_left(phase) < 2:
                return False
            self._uplink_pilots(missed)  # a slot with pilots alone asks for a retransmission

    def _broadcast_round(
        self, phase: Phase, queue: SendQueue, listeners: list[int], beams: int
    ) -> list[int]:
        """Send each block once from the ego's first antenna. Returns who has missed one."""
        subchannels = range(self.scheduler.widest(1)[listeners].min())
        uses = self.scheduler.uses(dict.fromkeys(listeners, subchannels))
        missed, pilot_symbols = set[int](), self._ego_pilot_symbols(beams)
        while queue.left and self.timeline.open_slot(phase, from_ego=True):
            snr = self.scheduler.snr_alone(self._slot_gains()[0], uses)
            sinr = {k: snr[k, uses[k]] for k in listeners}
            expected_db = self._broadcast_snr_db(listeners, uses)
            block, failed = self._send_block(queue, expected_db, sinr, pilot_symbols)
            self._book_blocks(phase, {0: block}, pilot_symbols, tuple(listeners))
            self._book_ego_pilots(beams)
            missed.update(failed)
        return sorted(missed)

    def _send_block(
        self, queue: SendQueue, expected_db: float, sinr: dict[int, NDArray], pilot_symbols: int
    ) -> tuple[tuple[float, float, bool], list[int]]:
        """Send one transport block over links with this true `sinr` on each of its subcarriers.

        Returns its list bits, its other bits and whether it was decoded, and the failed links.
        """
        sizes = transport.block_sizes(len(next(iter(sinr.values()))), pilot_symbols)
        index = transport.choose_mcs(sizes, expected_db - _BACKOFF_DB * queue.failures, queue.left)
        coded = sizes[index] + transport.crc_bits(sizes[index])
        failed = [
            link
            for link, snr in sinr.items()
            if self._decoding.random()
            < mcs.block_error_rate(mcs.effective_snr_db(snr, index), index, coded)
        ]
        return (*queue.send(sizes[index], decoded=not failed), not failed), failed

    def _book_blocks(
        self,
        phase: Phase,
        blocks: dict[int, tuple[float, float, bool]],
        pilot_symbols: int,
        listeners: tuple[int, ...],
    ) -> None:
        """Book a slot except for its `pilot_symbols`. Lists and payloads share it by their bits."""
        table, power_mw = np.zeros((self.agents, 3)), self._power_of(list(blocks))
        for k, block in blocks.items():
            table[k] = block
        of_lists, others, decoded = table.T
        self.timeline.book("pilots", 1, power_mw)  # the DMRS take as many elements as one symbol
        symbols = USABLE_SYMBOLS - 1 - pilot_symbols
        if of_lists.any():
            share = of_lists.sum() / (of_lists.sum() + others.sum())
            for_lists = symbols if share == 1 else min(math.ceil(share * symbols), symbols - 1)
            self.timeline.book("feedback", for_lists, power_mw, of_lists * decoded, listeners)
            symbols -= for_lists
        if symbols:
            self.timeline.book(phase, symbols, power_mw, others * decoded, listeners)

    def _ego_pilot_symbols(self, beams: int) -> int:
        """With several antennas, each of `beams` analogue blocks needs pilots of its own."""
        wanted = self.predictor.pilot_symbols
        return beams * min(wanted, MAX_PILOTS // beams) if beams else wanted

    def _book_ego_pilots(self, beams: int) -> None:
        """Send the pilots of the present slot: from the first antenna, or through combiners."""
        timeline, symbols = self.timeline, self._ego_pilot_symbols(beams)
        timeline.book("pilots", symbols, self._power_of([0]))
        times = SLOT_SYMBOLS * timeline.interval + np.array(PILOT_POSITIONS[symbols])
        for own in times.reshape(-1, max(beams, 1)).T:
            self._pilots_ending_at[int(own[-1])] = own
        if not beams:
            self._ego_pilots = times

    def _expected_snr_db(self, this: _Round, uses: NDArray) -> NDArray:
        """The SINRs [K] for which the helpers choose their MCS in the present slot.

        A helper can predict only its gain to the ego's first antenna. With several antennas that
        gives a lower bound, and only while no other sender shares its sub-channels.
        """
        planned_db = this.planned_snr_db(uses, this.schedule.layers)
        if self._ego_pilots is None or this.schedule.layers > 1:
            return planned_db
        predicted_db = self._predicted_snr_db(self._ego_pilots, uses)
        return predicted_db if self.channel.antennas == 1 else np.maximum(predicted_db, planned_db)

    def _broadcast_snr_db(self, listeners: list[int], uses: NDArray) -> float:
        """The SNR for which the ego chooses its MCS, from each listener's last pilots if any."""
        heard = self._heard_at(self.timeline.interval)
        snr_db = self.scheduler.cautious_snr_db(uses.sum(axis=1), 1, 1)
        for time in set(heard[listeners].tolist()) - {-1}:
            snr_db = np.where(heard == time, self._predicted_snr_db(np.array([time]), uses), snr_db)
        return snr_db[listeners].min()

    def _predicted_snr_db(self, pilots: NDArray, uses: NDArray) -> NDArray:
        """The SNR [K] that each link alone can count on in this slot, from these `pilots`."""
        now = np.array([self.timeline.slot_middle])
        gains, error = (each[:, 0] for each in self.predictor.predict(pilots, now))
        cautious = cautious_amplitudes(self._scaled(gains), error * self.mean_snr, OUTAGE)
        return _effective_db(self.scheduler.snr_alone(cautious, uses), uses) - _MARGIN_DB * (
            1 - error
        )

    def _uplink_pilots(self, senders: list[int]) -> bool:
        """One symbol in which the senders interleave their pilots. False if time is up."""
        if not self.timeline.make_room("pilots", False, 1):
            return False
        self._heard.append((self.timeline.now, senders))
        self.timeline.book("pilots", 1, self._power_of(senders))
        return True

    def _gives_up(self, queue: SendQueue) -> bool:
        return queue.failures > self._retransmissions

    def _cautious_snr_db(self, uses: NDArray, layers: int) -> NDArray:
        return self.scheduler.cautious_snr_db(uses.sum(axis=1), self.channel.antennas, layers)

    def _slot_gains(self) -> NDArray:
        """The true gains [N, K, M] in the middle of the present slot, scaled to SNRs."""
        return self._scaled(self._rays.at(np.array([self.timeline.slot_middle]))[0])

    def _heard_at(self, slot: int) -> NDArray:
        """When the ego last had each agent's pilots [K], up to the end of `slot`. -1 if never."""
        heard = np.full(self.agents, -1)
        for time, senders in self._heard:
            if time < SLOT_SYMBOLS * (slot + 1):
                heard[senders] = time
        return heard

    def _power_of(self, senders: list[int]) -> NDArray:
        return self.power_mw * np.bincount(np.array(senders, int), minlength=self.agents)


def _effective_db(sinr: NDArray, uses: NDArray) -> NDArray:
    """The flat SINR [K] in dB that has the mean capacity of each sender's subcarriers."""
    bits = np.log2(1 + sinr).sum(axis=1) / uses.sum(axis=1).clip(1)
    return 10 * np.log10((2**bits - 1).clip(1e-30))
