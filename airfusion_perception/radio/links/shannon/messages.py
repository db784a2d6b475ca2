"""Digital uplink messages and broadcasts on a link without slots, for control and data."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.radio import control
from airfusion_perception.radio.channels.drawn import DrawnChannel
from airfusion_perception.radio.ledger import Phase, Transmission
from airfusion_perception.radio.links.carrier import Carrier
from airfusion_perception.radio.links.settings import MediumSettings
from airfusion_perception.radio.links.shannon import capacity
from airfusion_perception.radio.links.shannon.pilots import (
    AT_EGO,
    AT_HELPERS,
    Heard,
    Pilots,
    pilot_symbols,
    uplink_pilot_symbols,
)
from airfusion_perception.radio.links.shannon.rates import Rates
from airfusion_perception.radio.links.shannon.timeline import Timeline

MAX_DRAWS = 256  # a longer message cycles through the same coherence intervals again
_SHORT_BITS = 1000  # a short message: a helper's boxes, or a list of a few hundred voxels
_REPEATS = np.array([1, 2, 3, 4, 6, 8, 12, 16, 24, 32])
_LAYERS_BITS = 8  # a grant that only says how many senders share each subcarrier


class ShannonMessages(Carrier):
    """Messages are sent at the Shannon rate without errors. A weak channel makes them slower."""

    timeline: Timeline

    def __init__(self, drawn: DrawnChannel, power_dbm: float, settings: MediumSettings) -> None:
        super().__init__(drawn, power_dbm, settings)
        self.timeline = Timeline(self.channel, settings.deadline_ms, settings.airtime_budget_ms)
        self._pilots = Pilots(self, self.timeline)
        self._repeats: dict[tuple[tuple[int, ...], bool], int] = {}
        self._known_rates: dict[tuple[int, Heard, bool], Rates] = {}
        self.granted: dict[tuple[int, tuple[int, ...]], NDArray] = {}  # by interval and senders
        self._assigned: dict[int, NDArray] = {}  # by a scheme, for the rest of an interval

    def send_pilots(self, senders: Sequence[int], repeats: int | None = None) -> bool:
        return self._pilots.send(senders, self._pilot_repeats(senders, repeats))

    def symbols_after_pilots(self, senders: Sequence[int], repeats: int | None = None) -> float:
        left, coherence = self.timeline.left("pilots"), self.channel.coherence_symbols
        if left == math.inf:
            return left
        pilots = int(pilot_symbols(len(senders), self._pilot_repeats(senders, repeats)))
        begun = self.timeline.left_in_interval() if self.timeline.used else 0
        intervals, rest = divmod(max(left - begun, 0), coherence + pilots)
        return left - pilots * intervals - min(rest, pilots)

    def symbols_in_interval(self, senders: Sequence[int], repeats: int) -> float:
        """The time that the present interval and the deadline leave once its pilots are sent."""
        left = self.timeline.left("pilots") - self._pilots.missing(
            senders, self._pilot_repeats(senders, repeats)
        )
        return max(min(left, self.timeline.left_in_interval()), 0)

    def assign(self, agent: NDArray, subcarrier: NDArray) -> NDArray:
        """Give these agents [N] these subcarriers [N] for the rest of the interval.

        Returns the rate [K] that each of them expects there, by its own estimates.
        """
        interval, owner = self.timeline.interval, np.full(self.channel.subcarriers, capacity.IDLE)
        owner[subcarrier] = agent
        self._assigned[interval] = owner[None]
        accuracy = self._pilots.accuracy_in(interval)
        snr = np.abs(self._scaled(self._pilots.estimate(interval, AT_HELPERS)[0])) ** 2
        snr += ((1 - accuracy[AT_HELPERS]) * self.mean_snr)[:, None]  # what an estimate misses
        return capacity.symbol_rates(owner, snr, self.mean_snr, self.fidelity * accuracy[AT_EGO])

    def _send(self, phase: Phase, bits: NDArray, within: float) -> NDArray:
        senders = _unfinished(wanted := bits.tolist())
        # Until the ego says otherwise, the senders take the subcarriers in turn.
        owner = capacity.in_turn(senders, self._blind_layers(senders), self.channel.subcarriers)
        owner = self.granted.get((self.timeline.interval, senders), owner)

        def rates(left: list[float]) -> list[float]:
            nonlocal owner
            assigned = self._assigned.get(self.timeline.interval)
            if assigned is not None and np.isin(senders, assigned).all():
                owner = assigned
            else:
                owner = self._reassign(owner, left, senders, phase)
            return self._rates().uplink(owner, _unfinished(left))

        return bits - self._carry(phase, wanted, rates, senders, (0,), within)

    def _broadcast(self, phase: Phase, bits: float, listeners: list[int]) -> bool:
        silent = [0.0] * (self.agents - 1)

        def rates(_: list[float]) -> list[float]:
            return [self._rates().downlink(listeners), *silent]

        return not self._carry(phase, [float(bits), *silent], rates, listeners, tuple(listeners))[0]

    def _expected_uplink(self, senders: Sequence[int], layers: int | None = None) -> NDArray:
        layers = layers or self._blind_layers(senders)
        pilots = uplink_pilot_symbols(len(senders), self._repeats_in_force(senders))
        accuracy = self._pilots.accuracy(pilots)
        share = self.channel.subcarriers / -(-len(senders) // layers)
        return capacity.expected_rates(
            self.mean_snr, self.fidelity * accuracy, share, self.channel.antennas, layers
        )

    def _expected_downlink(self, listeners: Sequence[int]) -> NDArray:
        accuracy = self.fidelity * self._pilots.accuracy(self._repeats_in_force(listeners))
        return capacity.expected_rates(self.mean_snr, accuracy, self.channel.subcarriers)

    def _repeats_in_force(self, senders: Sequence[int]) -> float:
        """The pilot symbols that a new message can rely on: its own, or those already sent."""
        return max(self._pilot_repeats(senders), self._pilots.heard(self.timeline.interval)[1])

    def _blind_layers(self, senders: Sequence[int]) -> int:
        """How many senders share a subcarrier without a grant, judged from the mean gains."""
        if (most := min(self.channel.antennas, len(senders))) == 1:
            return 1
        return max(
            range(1, most + 1), key=lambda n: self._expected_uplink(senders, n).take(senders).sum()
        )

    def _pilot_repeats(self, senders: Sequence[int], wanted: int | None = None) -> int:
        """The number of pilots: the setting, else `wanted`, else the best for the net rate."""
        if self.perfect:
            return 1
        if chosen := self.settings.pilot_repeats or wanted:
            return chosen
        at_start = self.timeline.interval == 0
        key = tuple(senders), at_start
        if key not in self._repeats:
            accuracy = self._pilots.accuracy(uplink_pilot_symbols(len(senders), _REPEATS)[:, None])
            share = self.channel.subcarriers / len(senders)
            rate = capacity.expected_rates(self.mean_snr, accuracy, share)
            rate = rate[:, list(senders)].sum(axis=1)
            pilots = pilot_symbols(len(senders), _REPEATS)
            span = np.minimum(self.channel.coherence_symbols + pilots, self.timeline.left("pilots"))
            if at_start:  # nobody knows yet whether the others' messages are long
                span = np.minimum(span, pilots + len(senders) * _SHORT_BITS / rate.clip(1e-9))
            self._repeats[key] = int(_REPEATS[(rate * (1 - pilots / span.clip(1))).argmax()])
        return self._repeats[key]

    def _rates(self, estimated: bool = False) -> Rates:
        """The rates in this interval, under the true gains or under the ego's estimates."""
        # With perfect knowledge even `channel.csi_error_db` impairs analogue symbols alone.
        interval, estimated = self.timeline.interval, estimated and not self.perfect
        if (key := (interval, self._pilots.heard(interval), estimated)) not in self._known_rates:
            pilots, drawn = self._pilots, self.drawn
            gains = pilots.estimate(interval, AT_EGO) if estimated else drawn.gains[interval]
            accuracy = self.fidelity * pilots.accuracy_in(interval)
            self._known_rates[key] = Rates(self._scaled(gains), self.mean_snr, accuracy)
        return self._known_rates[key]

    def _reassign(
        self, owner: NDArray, left: list[float], senders: Sequence[int], phase: Phase
    ) -> NDArray:
        """The senders of each subcarrier. The ego grants new ones only if that saves time."""
        timeline, active, subcarriers = self.timeline, _unfinished(left), self.channel.subcarriers
        if self.side_rate:
            if not timeline.used:  # one field per subcarrier for each time that a sender finishes
                fields = len(senders) * subcarriers
                self.broadcast("grant", fields * len(senders).bit_length(), senders)
            return self._rates(estimated=True).best_owner(active)
        known = self._rates(estimated=True)
        now = known.uplink(owner, active)
        finished = max(left[k] / max(now[k], 1e-9) for k in active)
        span = min(finished, timeline.left_in_interval(), timeline.left(phase))
        after_symbol = span - timeline.part_symbol_left()
        if after_symbol <= 1:  # a grant starts on a new symbol, and takes at least one
            return owner
        best = known.best_owner(active)
        bits = control.assignment_bits(len(active), subcarriers)
        bits = bits if len(best) == 1 else _LAYERS_BITS
        grant = math.ceil(bits / max(known.downlink(active), 1e-9))
        if sum(known.uplink(best, active)) * (after_symbol - grant) <= sum(now) * span:
            return owner
        self._end_symbol(phase)
        with timeline.holding_interval():
            if not self.broadcast("grant", bits, active):
                return owner
        self.granted[timeline.interval, active] = best
        return best

    def _carry(
        self,
        phase: Phase,
        bits: list[float],
        rates: Callable[[list[float]], list[float]],
        helpers: Sequence[int],
        listeners: tuple[int, ...],
        within: float = math.inf,
    ) -> list[float]:
        """Send `bits` [K] until all are across or time is up, and return those that are left.

        `rates` gives each agent's rate from what it has left. It is asked again in each
        interval, and whenever a sender is done. With so few agents, lists are faster than arrays.
        """
        timeline, left = self.timeline, bits
        first, lap = timeline.interval, None
        while any(left) and min(timeline.left(phase), within) > 0:
            if not timeline.left_in_interval():
                timeline.move_to(first + (timeline.interval + 1 - first) % MAX_DRAWS)
                self._pilots.forget(timeline.interval)
                if timeline.interval == first:
                    if lap and lap[1] == left:
                        break  # a dead channel
                    if lap and within == math.inf:
                        before, now = np.array([lap[1], left])
                        left = self._skip_laps(phase, lap[0], before, now).tolist()
                    lap = len(timeline.ledger.transmissions), left
            if not self.send_pilots(helpers):
                break
            rate = rates(left)
            needed = [n / r if r > 0 else math.inf for n, r in zip(left, rate, strict=True)]
            symbols = min(*needed, timeline.left_in_interval(), timeline.left(phase), within)
            if symbols == math.inf:
                break
            sent = [left[k] if needed[k] <= symbols else r * symbols for k, r in enumerate(rate)]
            energy = [self.power_mw * symbols if r > 0 else 0.0 for r in rate]
            spent = np.array(sent), np.array(energy)
            timeline.spend(Transmission(phase, timeline.interval, symbols, *spent, listeners))
            left, within = [max(left[k] - n, 0.0) for k, n in enumerate(sent)], within - symbols
        self._end_symbol(phase)
        return left

    def _skip_laps(self, phase: Phase, start: int, before: NDArray, left: NDArray) -> NDArray:
        """Repeat the last cycle through the channel draws for as long as no sender would finish.

        The cycle began at transmission `start`, with the bits `before` [K] left. Returns the bits
        that are left after the repetitions.
        """
        sent = before - left
        if not left[sent > 0].all():
            return left
        symbols = sum(t.symbols for t in self.timeline.ledger.transmissions[start:])
        laps = min((left[sent > 0] / sent[sent > 0]).min(), self.timeline.left(phase) / symbols)
        if (laps := math.ceil(laps) - 1) > 0:
            self.timeline.repeat(start, laps, ("grant",) if self.side_rate else ())
            return left - laps * sent
        return left

    def _end_symbol(self, phase: Phase) -> None:
        """Pad to the end of the OFDM symbol, since each message starts on a new one."""
        if rest := self.timeline.part_symbol_left():
            none = np.zeros(self.agents)
            self.timeline.spend(Transmission(phase, self.timeline.interval, rest, none, none))


def _unfinished(bits: list[float]) -> tuple[int, ...]:
    """The agents that have bits to send."""
    return tuple([k for k, left in enumerate(bits) if left > 0])
