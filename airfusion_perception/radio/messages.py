"""Digital messages, control and data alike: from helpers to the ego, and from the ego to all."""

import math
from collections.abc import Callable, Sequence
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from airfusion_perception.common.settings import Settings
from airfusion_perception.radio import control, shannon
from airfusion_perception.radio.channel import from_db
from airfusion_perception.radio.drawn import DrawnChannel
from airfusion_perception.radio.ledger import Ledger, Phase, Transmission
from airfusion_perception.radio.pilots import AT_EGO, AT_HELPERS, Pilots, pilot_symbols
from airfusion_perception.radio.timeline import Timeline

MAX_DRAWS = 256  # a longer message goes round the same coherence intervals again
_SHORT_BITS = 1000  # a helper's boxes, or a list of a few hundred voxels
_REPEATS = np.array([1, 2, 3, 4, 6, 8, 12, 16, 24, 32])


class MediumSettings(Settings):
    """The `link.` settings that hold for every scheme. docs/settings.md explains each."""

    deadline_ms: float | None = Field(default=None, ge=0, le=1e9)
    airtime_budget_ms: float | None = Field(default=None, ge=0, le=1e9)
    control_rate_mbps: float | None = Field(default=None, ge=1e-6, le=1e9)
    channel_knowledge: Literal["pilots", "perfect"] = "pilots"
    pilot_repeats: int | None = Field(default=None, ge=1, le=10_000)


class DigitalMedium:
    """Carries bits across one drawn channel, within each sender's power and the deadline.

    Times are in OFDM symbols, and rates in bits per OFDM symbol. Agent 0 is the ego. A message
    is coded at the Shannon rate of whatever channel it meets, so it is never wrong, only late.
    """

    def __init__(self, drawn: DrawnChannel, power_dbm: float, settings: MediumSettings) -> None:
        self.channel, self.settings, self.power_mw = drawn.channel, settings, from_db(power_dbm)
        self.agents = len(drawn.path_gain)
        self.mean_snr = self.power_mw * drawn.path_gain / drawn.noise_mw  # [K], known to all
        self._drawn = drawn
        self._timeline = Timeline(self.channel, settings.deadline_ms, settings.airtime_budget_ms)
        perfect = settings.channel_knowledge == "perfect"
        self._pilots = Pilots(drawn, self._timeline, self.power_mw, perfect)
        self._repeats: dict[tuple[tuple[int, ...], bool], int] = {}
        # Bits a symbol of the paper's error-free control channel, if control takes that
        self._side_rate = 1e3 * (settings.control_rate_mbps or 0) / self.channel.spacing_khz

    @property
    def ledger(self) -> Ledger:
        return self._timeline.ledger

    @property
    def control_on_air(self) -> bool:
        return not self._side_rate

    def send(self, phase: Phase, bits: NDArray, within: float = math.inf) -> NDArray:
        """Each agent sends its `bits` [K] to the ego. Returns how many of them arrive, [K].

        The senders share the band. They stop at the deadline, or after `within` symbols.
        """
        bits = np.asarray(bits, float)
        if self._is_beside(phase):
            return bits * self._send_beside(phase, bits, (0,))
        senders = np.flatnonzero((bits > 0) & (self.mean_snr > 0)).tolist()
        if not senders:
            return np.zeros(self.agents)
        # Until the ego says otherwise, the senders take the subcarriers in turn.
        owner = np.resize(senders, self.channel.subcarriers)

        def rates(left: NDArray) -> NDArray:
            owner[:] = self._reassign(owner, left, senders, phase)
            return self._rates(owner, self._drawn.gains[self._timeline.interval]) * (left > 0)

        wanted = np.where(self.mean_snr > 0, bits, 0)
        return wanted - self._carry(phase, wanted, rates, senders, (0,), within)

    def broadcast(self, phase: Phase, bits: float, listeners: Sequence[int]) -> bool:
        """The ego sends `bits` at the rate of its worst listener. True if all have them in time."""
        listeners, own = list(listeners), np.eye(self.agents)[0]
        if not bits or not listeners:
            return True
        if self._is_beside(phase):
            return self._send_beside(phase, bits * own, tuple(listeners))
        if not self.mean_snr[listeners].all():
            return False

        def rates(_: NDArray) -> NDArray:
            gains = self._drawn.gains[self._timeline.interval]
            return own * self._downlink_rates(gains)[listeners].min()

        return not self._carry(phase, bits * own, rates, listeners, tuple(listeners)).any()

    def send_pilots(self, senders: Sequence[int], repeats: int | None = None) -> bool:
        """Let the ego and `senders` learn their channels in this interval, if they have not yet.

        Without `repeats` there are as many pilots as serve a digital message best. Returns False
        if they would leave no time.
        """
        return self._pilots.send(senders, self._pilot_repeats(senders, repeats))

    def symbols_left(self, phase: Phase) -> float:
        """What the deadline, and for data the airtime budget, still allow."""
        return self._timeline.left(phase)

    def symbols_after_pilots(self, senders: Sequence[int], repeats: int | None = None) -> float:
        """The time until the deadline, less the pilots that these senders will need in it."""
        left, coherence = self._timeline.left("pilots"), self.channel.coherence_symbols
        if left == math.inf:
            return left
        pilots = int(pilot_symbols(len(senders), self._pilot_repeats(senders, repeats)))
        begun = self._timeline.left_in_interval() if self._timeline.used else 0
        return max(left - pilots * math.ceil(max(left - begun, 0) / (coherence + pilots)), 0)

    def expected_uplink(self, phase: Phase, senders: Sequence[int]) -> NDArray:
        """The rate [K] that each agent can count on while all `senders` share the band."""
        if self._is_beside(phase):
            return np.full(self.agents, self._side_rate / len(senders))
        accuracy = self._pilots.accuracy(max(self._pilot_repeats(senders), len(senders)))
        share = self.channel.subcarriers / len(senders)
        return shannon.expected_rates(self.mean_snr, accuracy, share).clip(1e-300)

    def expected_downlink(self, phase: Phase, listeners: Sequence[int]) -> NDArray:
        """The rate [K] at which each agent can count on hearing the ego."""
        if self._is_beside(phase):
            return np.full(self.agents, self._side_rate)
        accuracy = self._pilots.accuracy(self._pilot_repeats(listeners))
        rates = shannon.expected_rates(self.mean_snr, accuracy, self.channel.subcarriers)
        return rates.clip(1e-300)

    def _pilot_repeats(self, senders: Sequence[int], wanted: int | None = None) -> int:
        if self._pilots.perfect:
            return 1
        if chosen := self.settings.pilot_repeats or wanted:
            return chosen
        key = tuple(senders), self._timeline.interval == 0
        if key not in self._repeats:
            accuracy = self._pilots.accuracy(np.maximum(_REPEATS, len(senders))[:, None])
            share = self.channel.subcarriers / len(senders)
            rate = shannon.expected_rates(self.mean_snr, accuracy, share)[:, key[0]].sum(axis=1)
            pilots = pilot_symbols(len(senders), _REPEATS)
            span = np.minimum(self.channel.coherence_symbols + pilots, self.symbols_left("pilots"))
            if key[1]:  # nobody knows yet whether the others' messages are long
                span = np.minimum(span, pilots + len(senders) * _SHORT_BITS / rate.clip(1e-9))
            self._repeats[key] = int(_REPEATS[(rate * (1 - pilots / span.clip(1))).argmax()])
        return self._repeats[key]

    def _is_beside(self, phase: Phase) -> bool:
        return phase != "data" and not self.control_on_air

    def _send_beside(self, phase: Phase, bits: NDArray, listeners: tuple[int, ...]) -> bool:
        """The paper's control channel: a fixed rate, no errors, and no power."""
        symbols, timeline = bits.sum() / self._side_rate, self._timeline
        if symbols > timeline.left(phase):
            return False
        timeline.spend(
            Transmission(phase, timeline.interval, symbols, bits, 0 * bits, listeners), on_air=False
        )
        return True

    def _snr(self, gains: NDArray) -> NDArray:
        return self.power_mw / self._drawn.noise_mw * np.abs(gains) ** 2

    def _accuracy(self, end: int) -> NDArray:
        return self._pilots.accuracy(self._pilots.heard(self._timeline.interval, end))

    def _rates(self, owner: NDArray, gains: NDArray) -> NDArray:
        return shannon.symbol_rates(owner, self._snr(gains), self.mean_snr, self._accuracy(AT_EGO))

    def _downlink_rates(self, gains: NDArray) -> NDArray:
        mean, accuracy = self.mean_snr[:, None], self._accuracy(AT_HELPERS)[:, None]
        shared = np.array(self.channel.subcarriers)
        return shannon.shannon_bits(self._snr(gains), mean, accuracy, shared).sum(axis=1)

    def _reassign(self, owner: NDArray, left: NDArray, senders: list[int], phase: Phase) -> NDArray:
        """The ego's choice of each subcarrier's sender. It grants a new one only if that pays."""
        timeline, active = self._timeline, left > 0
        # `channel.csi_error_db` is an impairment of analogue symbols alone.
        known = (
            self._drawn.gains[timeline.interval]
            if self._pilots.perfect
            else self._pilots.estimate(timeline.interval, AT_EGO)
        )
        best = shannon.assign_subcarriers(self._snr(known), active)
        if not self.control_on_air:
            if not timeline.used:  # a whole field for each subcarrier, each time a sender is done
                fields = len(senders) * self.channel.subcarriers
                self.broadcast("grant", fields * len(senders).bit_length(), senders)
            return best
        listeners = np.flatnonzero(active).tolist()
        now, then = (self._rates(choice, known)[active] for choice in (owner, best))
        bits = control.assignment_bits(len(listeners), self.channel.subcarriers)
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
        timeline, left = self._timeline, bits.copy()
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
                    lap = len(self.ledger.transmissions), left.copy()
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
        symbols = sum(t.symbols for t in self.ledger.transmissions[start:])
        laps = min((left[sent > 0] / sent[sent > 0]).min(), self._timeline.left(phase) / symbols)
        if (laps := math.ceil(laps) - 1) > 0:
            self._timeline.repeat(start, laps, () if self.control_on_air else ("grant",))
            left -= laps * sent

    def _end_symbol(self, phase: Phase) -> None:
        """The next message starts on a new symbol."""
        if rest := self._timeline.part_symbol_left():
            none = np.zeros(self.agents)
            self._timeline.spend(Transmission(phase, self._timeline.interval, rest, none, none))
