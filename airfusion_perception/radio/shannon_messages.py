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
from airfusion_perception.radio.pilots import AT_EGO, AT_HELPERS, Pilots, pilot_symbols
from airfusion_perception.radio.spatial import mmse_snr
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
        self._pilots = Pilots(drawn, self.timeline, self.power_mw, self.perfect)
        self._repeats: dict[tuple[tuple[int, ...], bool], int] = {}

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
            return self._rates(owner, self.drawn.gains[self.timeline.interval], left > 0)

        return bits - self._carry(phase, bits, rates, senders, (0,), within)

    def _broadcast(self, phase: Phase, bits: float, listeners: list[int]) -> bool:
        own = np.eye(self.agents)[0]

        def rates(_: NDArray) -> NDArray:
            gains = self.drawn.gains[self.timeline.interval]
            return own * self._downlink_rates(gains)[listeners].min()

        return not self._carry(phase, bits * own, rates, listeners, tuple(listeners)).any()

    def _expected_uplink(self, senders: Sequence[int], layers: int | None = None) -> NDArray:
        layers = layers or self._blind_layers(list(senders))
        accuracy = self._pilots.accuracy(max(self._pilot_repeats(senders), len(senders)))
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
            accuracy = self._pilots.accuracy(np.maximum(_REPEATS, len(senders))[:, None])
            share = self.channel.subcarriers / len(senders)
            rate = shannon.expected_rates(self.mean_snr, accuracy, share)[:, key[0]].sum(axis=1)
            pilots = pilot_symbols(len(senders), _REPEATS)
            span = np.minimum(self.channel.coherence_symbols + pilots, self.timeline.left("pilots"))
            if key[1]:  # nobody knows yet whether the others' messages are long
                span = np.minimum(span, pilots + len(senders) * _SHORT_BITS / rate.clip(1e-9))
            self._repeats[key] = int(_REPEATS[(rate * (1 - pilots / span.clip(1))).argmax()])
        return self._repeats[key]

    def _snr(self, gains: NDArray) -> NDArray:
        return self.power_mw / self.drawn.noise_mw * np.abs(gains) ** 2

    def _accuracy(self, end: int) -> NDArray:
        heard = self._pilots.heard(self.timeline.interval, end)
        return self.fidelity * self._pilots.accuracy(heard)

    def _rates(self, owner: NDArray, gains: NDArray, active: NDArray) -> NDArray:
        """Of the `active` [K] senders, for `owner` [layers, M] and `gains` [N, K, M]."""
        mean_snr, accuracy = self.mean_snr, self._accuracy(AT_EGO)
        if len(owner) == 1:  # maximum-ratio combining adds the antennas' SNRs up
            snr = self._snr(gains).sum(axis=0)
            return shannon.symbol_rates(owner[0], snr, mean_snr, accuracy) * active
        uses = (owner == np.arange(self.agents)[:, None, None]).any(axis=1) & active[:, None]
        scaled = gains * np.sqrt(self.power_mw / self.drawn.noise_mw)
        return np.log1p(mmse_snr(scaled, uses, mean_snr, accuracy)).sum(axis=1) / np.log(2)

    def _downlink_rates(self, gains: NDArray) -> NDArray:
        mean, accuracy = self.mean_snr[:, None], self._accuracy(AT_HELPERS)[:, None]
        shared = np.array(self.channel.subcarriers)
        return shannon.shannon_bits(self._snr(gains[0]), mean, accuracy, shared).sum(axis=1)

    def _reassign(self, owner: NDArray, left: NDArray, senders: list[int], phase: Phase) -> NDArray:
        """The ego's choice of each subcarrier's senders. It grants a new one only if that pays."""
        timeline, active, subcarriers = self.timeline, left > 0, self.channel.subcarriers
        listeners = np.flatnonzero(active).tolist()
        # `channel.csi_error_db` is an impairment of analogue symbols alone.
        known = (
            self.drawn.gains[timeline.interval]
            if self.perfect
            else self._pilots.estimate(timeline.interval, AT_EGO)
        )
        best = shannon.assign_subcarriers(self._snr(known).sum(axis=0), active)[None]
        if layers := range(2, min(self.channel.antennas, len(listeners)) + 1):
            choices = [best, *(shannon.in_turn(listeners, n, subcarriers) for n in layers)]
            best = max(choices, key=lambda choice: self._rates(choice, known, active).sum())
        if self.side_rate:
            if not timeline.used:  # a whole field for each subcarrier, each time a sender is done
                fields = len(senders) * subcarriers
                self.broadcast("grant", fields * len(senders).bit_length(), senders)
            return best
        now, then = (self._rates(choice, known, active)[active] for choice in (owner, best))
        bits = control.assignment_bits(len(listeners), subcarriers)
        bits = bits if len(best) == 1 else _LAYERS_BITS
        grant = np.ceil(bits / self._downlink_rates(known)[active].min().clip(1e-9))
        finished = (left[active] / now.clip(1e-9)).max()
        span = min(finished, timeline.left_in_interval(), timeline.left(phase))
        if then.sum() * (span - grant - timeline.part_symbol_left()) <= now.sum() * span:
            return owner
        self._end_symbol(phase)
        with timeline.holding_interval():
            return best if self.broadcast("grant", bits, listeners) else owner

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
            with np.errstate(over="ignore"):
                needed = np.divide(left, rate, out=np.full(len(left), np.inf), where=rate > 0)
            symbols = min(needed.min(), timeline.left_in_interval(), timeline.left(phase), within)
            if symbols == math.inf:
                break
            sent = np.where(needed <= symbols, left, rate * symbols)
            energy = (rate > 0) * self.power_mw * symbols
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
