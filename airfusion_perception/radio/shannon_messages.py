"""Digital messages without slots, control and data alike: to the ego, and from it to all."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.radio import control, shannon
from airfusion_perception.radio.carrier import Carrier
from airfusion_perception.radio.drawn import DrawnChannel
from airfusion_perception.radio.ledger import Phase, Transmission
from airfusion_perception.radio.messages import MediumSettings
from airfusion_perception.radio.pilots import AT_EGO, Pilots, pilot_symbols, uplink_pilot_symbols
from airfusion_perception.radio.rates import Rates
from airfusion_perception.radio.timeline import Timeline

MAX_DRAWS = 256  # a longer message goes round the same coherence intervals again
_SHORT_BITS = 1000  # a helper's boxes, or a list of a few hundred voxels
_REPEATS = np.array([1, 2, 3, 4, 6, 8, 12, 16, 24, 32])
_LAYERS_BITS = 8  # a grant that only says how many senders share each subcarrier


class ShannonMessages(Carrier):
    """A message is coded at the Shannon rate of the channel it meets: never wrong, only late."""

    timeline: Timeline

    def __init__(self, drawn: DrawnChannel, power_dbm: float, settings: MediumSettings) -> None:
        super().__init__(drawn, power_dbm, settings)
        self.timeline = Timeline(self.channel, settings.deadline_ms, settings.airtime_budget_ms)
        self._pilots = Pilots(self, self.timeline)
        self._repeats: dict[tuple[tuple[int, ...], bool], int] = {}
        self._known_rates: dict[tuple[int, int, bool], Rates] = {}

    def send_pilots(self, senders: Sequence[int], repeats: int | None = None) -> bool:
        return self._pilots.send(senders, self._pilot_repeats(senders, repeats))

    def symbols_after_pilots(self, senders: Sequence[int], repeats: int | None = None) -> float:
        left, coherence = self.timeline.left("pilots"), self.channel.coherence_symbols
        if left == math.inf:
            return left
        pilots = int(pilot_symbols(len(senders), self._pilot_repeats(senders, repeats)))
        begun = self.timeline.left_in_interval() if self.timeline.used else 0
        return max(left - pilots * math.ceil(max(left - begun, 0) / (coherence + pilots)), 0)

    def _send(self, phase: Phase, bits: NDArray, within: float) -> NDArray:
        senders = np.flatnonzero(bits > 0).tolist()
        # Until the ego says otherwise, the senders take the subcarriers in turn.
        owner = shannon.in_turn(senders, self._blind_layers(senders), self.channel.subcarriers)

        def rates(left: NDArray) -> NDArray:
            nonlocal owner
            owner = self._reassign(owner, left, senders, phase)
            return self._rates().uplink(owner, left > 0)

        return bits - self._carry(phase, bits, rates, senders, (0,), within)

    def _broadcast(self, phase: Phase, bits: float, listeners: list[int]) -> bool:
        own = np.eye(1, self.agents)[0]

        def rates(_: NDArray) -> NDArray:
            return own * self._rates().downlink(np.array(listeners))

        return not self._carry(phase, bits * own, rates, listeners, tuple(listeners)).any()

    def _expected_uplink(self, senders: Sequence[int], layers: int | None = None) -> NDArray:
        layers = layers or self._blind_layers(list(senders))
        pilots = uplink_pilot_symbols(len(senders), self._pilot_repeats(senders))
        accuracy = self._pilots.accuracy(pilots)
        share = self.channel.subcarriers / -(-len(senders) // layers)
        return shannon.expected_rates(
            self.mean_snr, self.fidelity * accuracy, share, self.channel.antennas, layers
        )

    def _expected_downlink(self, listeners: Sequence[int]) -> NDArray:
        accuracy = self.fidelity * self._pilots.accuracy(self._pilot_repeats(listeners))
        return shannon.expected_rates(self.mean_snr, accuracy, self.channel.subcarriers)

    def _blind_layers(self, senders: list[int]) -> int:
        """How many senders share a subcarrier, as all can work out from the mean gains."""
        if (most := min(self.channel.antennas, len(senders))) == 1:
            return 1
        return max(
            range(1, most + 1), key=lambda n: self._expected_uplink(senders, n)[senders].sum()
        )

    def _pilot_repeats(self, senders: Sequence[int], wanted: int | None = None) -> int:
        if self.perfect:
            return 1
        if chosen := self.settings.pilot_repeats or wanted:
            return chosen
        key = tuple(senders), self.timeline.interval == 0
        if key not in self._repeats:
            accuracy = self._pilots.accuracy(uplink_pilot_symbols(len(senders), _REPEATS)[:, None])
            share = self.channel.subcarriers / len(senders)
            rate = shannon.expected_rates(self.mean_snr, accuracy, share)[:, key[0]].sum(axis=1)
            pilots = pilot_symbols(len(senders), _REPEATS)
            span = np.minimum(self.channel.coherence_symbols + pilots, self.timeline.left("pilots"))
            if key[1]:  # nobody knows yet whether the others' messages are long
                span = np.minimum(span, pilots + len(senders) * _SHORT_BITS / rate.clip(1e-9))
            self._repeats[key] = int(_REPEATS[(rate * (1 - pilots / span.clip(1))).argmax()])
        return self._repeats[key]

    def _rates(self, estimated: bool = False) -> Rates:
        """In the present interval: under its true gains, or as the ego has `estimated` them."""
        # With perfect knowledge even `channel.csi_error_db` impairs analogue symbols alone.
        interval, estimated = self.timeline.interval, estimated and not self.perfect
        if (key := (interval, self._pilots.rounds, estimated)) not in self._known_rates:
            pilots, drawn = self._pilots, self.drawn
            gains = pilots.estimate(interval, AT_EGO) if estimated else drawn.gains[interval]
            amplitude = gains * math.sqrt(self.power_mw / drawn.noise_mw)
            accuracy = self.fidelity * pilots.accuracy(pilots.heard(interval))
            self._known_rates[key] = Rates.of(amplitude, self.mean_snr, accuracy)
        return self._known_rates[key]

    def _reassign(self, owner: NDArray, left: NDArray, senders: list[int], phase: Phase) -> NDArray:
        """The ego's choice of each subcarrier's senders. It grants a new one only if that pays."""
        timeline, active, subcarriers = self.timeline, left > 0, self.channel.subcarriers
        if self.side_rate:
            if not timeline.used:  # a whole field for each subcarrier, each time a sender is done
                fields = len(senders) * subcarriers
                self.broadcast("grant", fields * len(senders).bit_length(), senders)
            return self._rates(estimated=True).best_owner(active)
        known, listeners = self._rates(estimated=True), active.nonzero()[0]
        now = known.uplink(owner, active)
        finished = max(left[k] / max(now[k], 1e-9) for k in listeners.tolist())
        span = min(finished, timeline.left_in_interval(), timeline.left(phase))
        after_symbol = span - timeline.part_symbol_left()
        if after_symbol <= 1:  # a grant starts on a new symbol, and takes at least one
            return owner
        best = known.best_owner(active)
        bits = control.assignment_bits(len(listeners), subcarriers)
        bits = bits if len(best) == 1 else _LAYERS_BITS
        grant = math.ceil(bits / max(known.downlink(listeners), 1e-9))
        if known.uplink(best, active).sum() * (after_symbol - grant) <= now.sum() * span:
            return owner
        self._end_symbol(phase)
        with timeline.holding_interval():
            return best if self.broadcast("grant", bits, listeners.tolist()) else owner

    def _carry(
        self,
        phase: Phase,
        bits: NDArray,
        rates: Callable[[NDArray], NDArray],
        helpers: list[int],
        listeners: tuple[int, ...],
        within: float = math.inf,
    ) -> NDArray:
        """Send `bits` [K] until all are across or time is up, and return those that are left.

        `rates` gives each agent's rate from what it has left. It is asked again in each
        interval, and whenever a sender is done.
        """
        timeline, left = self.timeline, bits.copy()
        first, lap = timeline.interval, None
        while left.any() and min(timeline.left(phase), within) > 0:
            if not timeline.left_in_interval():
                timeline.move_to(first + (timeline.interval + 1 - first) % MAX_DRAWS)
                self._pilots.forget(timeline.interval)
                if timeline.interval == first:
                    if lap and np.array_equal(lap[1], left):
                        break  # a dead channel
                    if lap and within == math.inf:
                        self._skip_laps(phase, *lap, left)
                    lap = len(self.timeline.ledger.transmissions), left.copy()
            if not self.send_pilots(helpers):
                break
            rate = rates(left)
            room = float(min(timeline.left_in_interval(), timeline.left(phase), within))
            symbols, sent, energy = shannon.until_one_is_done(left, rate, room, self.power_mw)
            if symbols == math.inf:
                break
            timeline.spend(Transmission(phase, timeline.interval, symbols, sent, energy, listeners))
            left, within = np.maximum(left - sent, 0), within - symbols
        self._end_symbol(phase)
        return left

    def _skip_laps(self, phase: Phase, start: int, before: NDArray, left: NDArray) -> None:
        """Repeat the last round through the draws as often as no sender finishes in it."""
        sent = before - left
        if not left[sent > 0].all():
            return
        symbols = sum(t.symbols for t in self.timeline.ledger.transmissions[start:])
        laps = min((left[sent > 0] / sent[sent > 0]).min(), self.timeline.left(phase) / symbols)
        if (laps := math.ceil(laps) - 1) > 0:
            self.timeline.repeat(start, laps, ("grant",) if self.side_rate else ())
            left -= laps * sent

    def _end_symbol(self, phase: Phase) -> None:
        """The next message starts on a new symbol."""
        if rest := self.timeline.part_symbol_left():
            none = np.zeros(self.agents)
            self.timeline.spend(Transmission(phase, self.timeline.interval, rest, none, none))
