"""The medium: the only way from one agent to another."""

import math
from collections.abc import Sequence
from contextlib import AbstractContextManager

import numpy as np
import torch
from numpy.typing import NDArray

from airfusion_perception.fusion.air_sum import air_sum, residuals
from airfusion_perception.fusion.grant import Grant
from airfusion_perception.fusion.superposition import Signal
from airfusion_perception.radio.channel import inversion_cost
from airfusion_perception.radio.drawn import DrawnChannel
from airfusion_perception.radio.ledger import Ledger, Phase
from airfusion_perception.radio.messages import MediumSettings
from airfusion_perception.radio.shannon_carrier import ShannonCarrier
from airfusion_perception.radio.slot_carrier import SlotCarrier


class Medium:
    """One frame's drawn channel, its deadline and its ledger.

    A scheme can `send` and `broadcast` bits, `send_pilots`, and let the air `add_symbols`. The
    medium shows it estimates of the channel, and never the true gains. Times are in OFDM symbols,
    and rates in bits per OFDM symbol. A `phase` is one of the `Ledger`'s. Agent 0 is the ego.

    Attributes:
        agents: K, the ego and its helpers.
        mean_snr: [K], each link's mean linear SNR with all of a sender's power on one subcarrier.
            All agents know it.
        ledger: What the frame has spent so far.

    Examples:
        >>> import airfusion_perception as af
        >>> import numpy as np
        >>> class Greeting(af.FeatureScheme):
        ...     def exchange(self, agents, medium):
        ...         print(medium.send("data", np.array([0, 800])).astype(int), "bits arrived")
        ...         return af.Exchange(self.deliver(agents, agents.voxels.none()))
        >>> frame = af.open_dataset("demo", max_agents=2)[0]
        >>> seen = af.perceive(af.load_model(), frame, scheme=Greeting)
        [  0 800] bits arrived
    """

    def __init__(self, drawn: DrawnChannel, power_dbm: float, settings: MediumSettings) -> None:
        kind = SlotCarrier if drawn.channel.slots else ShannonCarrier
        self._carrier = carrier = kind(drawn, power_dbm, settings)
        self.channel, self.settings, self.power_mw = drawn.channel, settings, carrier.power_mw
        self.agents, self.mean_snr = carrier.agents, carrier.mean_snr
        self._noise_mw = drawn.noise_mw

    @property
    def ledger(self) -> Ledger:
        return self._carrier.timeline.ledger

    @property
    def control_on_air(self) -> bool:
        return not self._carrier.side_rate

    @property
    def knows_channel(self) -> bool:
        """Whether the agents' knowledge of the channel is perfect, as in the paper."""
        return self._carrier.perfect

    @property
    def pilot_snr(self) -> NDArray:
        """The mean SNR of one pilot symbol on one subcarrier, for each link [K]."""
        return self._carrier.pilot_snr

    def send(self, phase: Phase, bits: NDArray, within: float = math.inf) -> NDArray:
        """Each agent sends its `bits` [K] to the ego. Returns how many arrive without a gap, [K].

        The senders share the band. They stop at the deadline, or after `within` symbols.
        """
        return self._carrier.send(phase, bits, within)

    def broadcast(self, phase: Phase, bits: float, listeners: Sequence[int]) -> bool:
        """The ego sends `bits` at the rate of its worst listener. True if all have them in time."""
        return self._carrier.broadcast(phase, bits, listeners)

    def send_pilots(self, senders: Sequence[int], repeats: int | None = None) -> bool:
        """Let the ego and `senders` learn their channels in this interval, if they have not yet.

        Without `repeats` there are as many pilots as serve a digital message best. Returns False
        if they would leave no time.
        """
        return self._carrier.send_pilots(senders, repeats)

    def symbols_left(self, phase: Phase) -> float:
        """What the deadline, and for data the airtime budget, still allow."""
        return self._carrier.timeline.left(phase)

    def symbols_after_pilots(self, senders: Sequence[int], repeats: int | None = None) -> float:
        """The time until the deadline, less the pilots that these senders will need in it."""
        return self._carrier.symbols_after_pilots(senders, repeats)

    def expected_uplink(self, phase: Phase, senders: Sequence[int]) -> NDArray:
        """The rate [K] that each agent can count on while all `senders` share the band."""
        return self._carrier.expected_uplink(phase, senders)

    def expected_downlink(self, phase: Phase, listeners: Sequence[int]) -> NDArray:
        """The rate [K] at which each agent can count on hearing the ego."""
        return self._carrier.expected_downlink(phase, listeners)

    def ego_gains(self, interval: NDArray) -> NDArray:
        """h / sqrt(N0) at each antenna as the ego has estimated it in intervals [B]: [B, N, K, M].

        Of an agent that has sent no pilot, it knows only the mean gain.
        """
        return self._carrier.ego_gains(interval) / np.sqrt(self._noise_mw)

    def ego_costs(self, interval: NDArray) -> NDArray:
        """N0 / |h|^2 in mW by those estimates, [B, K, M], for a sender that has all antennas."""
        gains = self._carrier.ego_gains(interval)
        length = gains[:, 0] if self.channel.antennas == 1 else np.linalg.norm(gains, axis=1)
        return inversion_cost(length, self._noise_mw)

    def helper_costs(self, interval: NDArray, combiner: NDArray | None = None) -> NDArray:
        """N0 / |h|^2 [B, K, M] by the helpers' estimates, behind the ego's `combiner` [B, N, M].

        Row k is known to helper k alone. Under `link.inversion=regularised` it is the lower power
        that the helper then spends.
        """
        return inversion_cost(
            self._carrier.helper_gains(interval, combiner)[..., 0], self._noise_mw
        )

    def costs_ahead(self, intervals: int) -> NDArray:
        """The costs of the next `intervals` under perfect knowledge, and else the present one's."""
        ahead = np.arange(intervals if self.knows_channel else 1)
        return self.ego_costs(self._carrier.timeline.interval + ahead)

    def costs_when_sent(self, interval: NDArray, cost: NDArray, fade: float) -> NDArray:
        """What the ego's `cost` [B, K, M] will be once the channel has moved on in its slots.

        The part of a gain that it cannot foresee is taken to be `fade` times the mean.
        """
        kept = self._slot_carrier.ego_correlation(interval)[..., None] ** 2
        unforeseen = (1 - kept) * fade * self.mean_snr[:, None] / self.power_mw
        return 1 / (kept / cost + unforeseen).clip(1e-300)

    def inversion_error(self, interval: NDArray) -> NDArray:
        """The error power that a noisy or old estimate leaves on a symbol of power 1, [B, K].

        It holds where the link has its mean gain.
        """
        return self._carrier.inversion_error(interval)

    def transmitter_error(self, blocks: int) -> NDArray:
        """The error power from clipping and frequency offsets in the last blocks reserved, [B]."""
        error = np.full(blocks, 1 / max(self._carrier.fidelity, 1e-30) - 1)
        if offset_hz := self.channel.frequency_offset_hz:
            ages = np.array([b.time - b.sounded for b in self._carrier.reserved[-blocks:]])
            phase = 2 * np.pi * offset_hz / 1e3 * ages / self.channel.symbols_per_ms
            error += 2 * (1 - np.exp(-(phase**2) / 2)).mean(axis=1)
        return error

    def add_symbols(
        self, signal: Signal, grant: Grant, symbol_level: bool = False
    ) -> tuple[torch.Tensor, NDArray]:
        """All senders invert their estimates and transmit at once, in the blocks reserved.

        Returns:
            The sum of the signal on each voxel as the ego receives it [V, L], and for the metrics
            each block's measured SNR [B]: the power of a sender's features over that of all
            error in the sum, on the scale of `grant.snr`.
        """
        return air_sum(self._carrier, signal, grant, symbol_level)

    # Taking the time for analogue data on a channel without slots

    def open_interval(self, symbols: float, senders: Sequence[int], repeats: int) -> float:
        """Find room for at least `symbols` under one draw of the channel, and send its pilots.

        Returns the symbols that this interval still has, and 0 if the deadline leaves no pilots.
        """
        return self._shannon_carrier.open_interval(symbols, senders, repeats)

    @property
    def interval(self) -> int:
        """The present coherence interval."""
        return self._shannon_carrier.timeline.interval

    def assign(self, agent: NDArray, subcarrier: NDArray) -> NDArray:
        """These agents [N] have been granted these subcarriers [N] for the rest of the interval.

        Returns the rate [K] that each of them expects there, by its own estimates.
        """
        return self._shannon_carrier.assign(agent, subcarrier)

    def holding_interval(self) -> AbstractContextManager[None]:
        """Within this block the present draw holds, so that a grant stays valid for its data."""
        return self._shannon_carrier.timeline.holding_interval()

    def send_beam_pilots(self, blocks: int, repeats: int) -> bool:
        """The ego sends pilots through the combiners of so many blocks. False if time is up."""
        return self._shannon_carrier.send_beam_pilots(blocks, repeats)

    def reserve_blocks(self, blocks: int, symbols: int) -> list[int]:
        """Take the time for so many blocks of analogue data, each `symbols` long.

        Returns the coherence interval of each block that the deadline has room for.
        """
        return self._shannon_carrier.reserve_blocks(blocks, symbols)

    # and on one with slots

    def reserve_rounds(
        self, grant_bits: NDArray, symbols: int, senders: list[int], round_symbols: int
    ) -> list[int]:
        """Grant blocks and take the time for their data, in rounds of the ego and the senders.

        Args:
            grant_bits: [B], what the ego broadcasts before each block starts.
            symbols: the length of a block, which may go on in the next round.
            round_symbols: the usable symbols of the senders' slots in one round.

        Returns:
            For each block that makes the deadline, the slot whose pilots the ego pairs it by.
        """
        return self._slot_carrier.reserve_rounds(grant_bits, symbols, senders, round_symbols)

    @property
    def _shannon_carrier(self) -> ShannonCarrier:
        assert isinstance(self._carrier, ShannonCarrier), "this channel has slots"
        return self._carrier

    @property
    def _slot_carrier(self) -> SlotCarrier:
        assert isinstance(self._carrier, SlotCarrier), "this channel has no slots"
        return self._carrier


def residual_gains(medium: Medium, grant: Grant) -> NDArray:
    """What channel inversion leaves of each entry's gain. It tells the truth, so no scheme may ask.

    It is for `fusion.planned`, which forms the air's sum later and elsewhere.
    """
    return residuals(medium._carrier, grant)
