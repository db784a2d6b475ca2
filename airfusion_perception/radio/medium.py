"""The medium, through which all communication between the agents passes."""

import math
import warnings
from collections.abc import Sequence
from numbers import Integral

import numpy as np
import torch
from numpy.typing import NDArray

from airfusion_perception.common.errors import InputError
from airfusion_perception.radio.air import superposition
from airfusion_perception.radio.channels.base import complex_normal
from airfusion_perception.radio.ledger import Ledger, Phase
from airfusion_perception.radio.links.carrier import Carrier

_POWER_TOLERANCE = 1 + 1e-5  # for symbols that were scaled to the budget in float32


class Medium:
    """The radio channel of one frame, with its power budget, its deadline and its ledger.

    A scheme can `send` and `broadcast` bits, `send_pilots`, and `superpose` analogue symbols. It
    sees channel estimates, and never the true gains. K counts the agents, with the ego as agent
    0, M the subcarriers and N the ego's antennas. Times are in OFDM symbols, and rates in bits per
    OFDM symbol. A `phase` is one of the `Ledger`'s.

    Attributes:
        agents: K.
        power_mw: Each agent's power budget in mW, summed over the subcarriers.
        noise_mw: N0, the variance of the complex noise on one subcarrier, in mW.
        mean_snr: [K], each link's mean linear SNR with all of a sender's power on one subcarrier.
            All agents know it.
        ledger: What the frame has spent so far.

    Examples:
        Two helpers invert their channels, and the ego receives the sum of their numbers:

        >>> import airfusion_perception as af
        >>> import torch
        >>> class AddTwoNumbers(af.FeatureScheme):
        ...     def exchange(self, agents, medium):
        ...         medium.send_pilots(agents.helpers)
        ...         h = torch.tensor(medium.helper_estimates())
        ...         x = 0.01 * torch.tensor([0, 3, 4])[:, None] / h
        ...         y = medium.superpose(x[:, None, :])
        ...         print(round(y.real.median().item() / 0.01))
        ...         return af.Exchange(self.deliver(agents, agents.voxels.none()))
        >>> frame = af.open_dataset("demo", max_agents=3)[0]
        >>> quiet = af.Rician(noise_dbm=-70)
        >>> seen = af.perceive(af.load_model(), frame, scheme=AddTwoNumbers, channel=quiet)
        7
    """

    def __init__(self, carrier: Carrier) -> None:
        self._carrier = carrier
        self.agents, self.channel, self.mean_snr = carrier.agents, carrier.channel, carrier.mean_snr
        self.power_mw, self.noise_mw = carrier.power_mw, carrier.drawn.noise_mw

    @property
    def ledger(self) -> Ledger:
        return self._carrier.timeline.ledger

    def send(self, phase: Phase, bits: NDArray, within: float = math.inf) -> NDArray:
        """Each agent sends its `bits` [K] to the ego. Returns how many arrive without a gap, [K].

        The senders share the band. They stop at the deadline, or after `within` symbols.
        """
        return self._carrier.send(phase, bits, within)

    def broadcast(self, phase: Phase, bits: float, listeners: Sequence[int]) -> bool:
        """The ego sends `bits` at the rate of its worst listener. True if all have them in time."""
        return self._carrier.broadcast(phase, bits, listeners)

    def symbols_left(self, phase: Phase) -> float:
        """The OFDM symbols that the deadline, and for data the airtime budget, still allow."""
        return self._carrier.timeline.left(phase)

    def expected_uplink(self, phase: Phase, senders: Sequence[int]) -> NDArray:
        """The rate [K] that each agent can expect while all `senders` share the band."""
        return self._carrier.expected_uplink(phase, senders)

    def expected_downlink(self, phase: Phase, listeners: Sequence[int]) -> NDArray:
        """The rate [K] at which each agent can expect to hear the ego."""
        return self._carrier.expected_downlink(phase, listeners)

    def send_pilots(self, senders: Sequence[int], repeats: int | None = None) -> bool:
        """Let the ego and `senders` estimate their channels, unless their estimates are current.

        Args:
            senders: The agents that take part.
            repeats: The pilot symbols in each direction. More give better estimates. The default
                suits a digital message. On the sidelink, `link.pilot_repeats` decides.

        Returns:
            False if the deadline leaves no time for the pilots.
        """
        return not len(senders) or self._carrier.refresh_estimates(senders, repeats)

    def helper_estimates(self, symbols: int | None = None) -> NDArray:
        """Complex [K, M]: row k is helper k's estimate of its gain h to the ego's first antenna.

        Only helper k knows row k. Without current pilots, the estimate is the root of the link's
        mean gain. On the sidelink the ego's pilots need a slot of the ego's, which is spent when
        this method first needs them after `send_pilots`. The channel changes within a slot there,
        so the estimate is the helper's prediction, averaged over the next 12 data symbols.

        Args:
            symbols: If given, the result is [K, T, M], with a prediction for each of the next T
                `symbols` that `superpose` would send. Without slots, they are all the same.
        """
        if symbols is not None and not (isinstance(symbols, Integral) and symbols >= 0):
            raise InputError(f"helper_estimates needs a whole number of symbols, not {symbols!r}.")
        return self._carrier.helper_estimates(symbols).astype(complex)

    def ego_estimates(self) -> NDArray:
        """Complex [N, K, M]: the ego's estimates of the gains h at each of its antennas.

        For an agent without current pilots, the estimate is the root of the link's mean gain.
        """
        return self._carrier.ego_estimates().astype(complex)

    def coherent_symbols(self) -> int:
        """How many OFDM symbols `superpose` can carry before the estimates or the time run out.

        To send more than that, call `send_pilots` again in between.
        """
        return self._carrier.coherent_symbols()

    def superpose(self, x: torch.Tensor) -> torch.Tensor:
        """All agents transmit at once, and the ego receives y = sum over k of h[k] x[k] + noise.

        The gains h are the true ones, with the channel's impairments. They keep changing during
        a transmission that is longer than `coherent_symbols()`. The time and the energy go into
        the ledger as the data phase. The result is differentiable in `x`.

        Args:
            x: Complex [K, T, M]: each agent's T OFDM symbols, in sqrt(mW). Zeros are silence.

        Returns:
            Complex [N, T', M]: the first T' <= T symbols, which met the deadline, at each antenna.
            A sender that would exceed its budget over just those T' symbols is scaled down to it,
            with a warning.

        Raises:
            ValueError: If `x` has another shape or is not finite, or if a sender's power, summed
                over the subcarriers and averaged over the symbols, exceeds `power_mw`.
        """
        carrier, x = self._carrier, self._checked_symbols(x)
        element_mw = x.detach().abs().cpu().double().square().numpy()
        self._check_power(element_mw)
        noise_stream = carrier.drawn.seed.rng("superpose", len(carrier.reserved))
        stretches = carrier.reserve_symbols(x.shape[1])
        lengths = [len(stretch.time) for stretch in stretches]
        if not stretches:
            return x[:1, :0].expand(self.channel.antennas, -1, -1)
        x, element_mw = self._within_budget(x[:, : sum(lengths)], element_mw[:, : sum(lengths)])
        carrier.count_senders(np.count_nonzero(element_mw, axis=0))

        received = []
        powers_mw = np.split(element_mw.sum(axis=2), np.cumsum(lengths)[:-1], axis=1)
        for stretch, part, power_mw in zip(stretches, x.split(lengths, 1), powers_mw, strict=True):
            carrier.book_energy(stretch, power_mw)
            noise = complex_normal(noise_stream, (self.channel.antennas, *part.shape[1:]))
            gains = carrier.true_gains(stretch) * carrier.phase_drift([stretch])[0, ..., None]
            received.append(superposition(part, gains, self.noise_mw**0.5 * noise, carrier.drawn))
        return torch.cat(received, dim=1)

    def _checked_symbols(self, x: torch.Tensor) -> torch.Tensor:
        shape = f"[{self.agents}, T, {self.channel.subcarriers}] (agents, symbols, subcarriers)"
        if not isinstance(x, torch.Tensor):
            raise InputError(f"superpose needs a tensor {shape}, not {type(x).__name__}.")
        if x.ndim != 3 or x.shape[::2] != (self.agents, self.channel.subcarriers):
            raise InputError(f"superpose needs x of shape {shape}, not {list(x.shape)}.")
        return x.to(torch.promote_types(x.dtype, torch.complex64))

    def _check_power(self, element_mw: NDArray) -> None:
        mean_mw = element_mw.sum(axis=(1, 2)) / max(element_mw.shape[1], 1)
        for agent, power_mw in enumerate(mean_mw):
            if not np.isfinite(power_mw):
                raise InputError(f"superpose got NaN or infinity in the symbols of agent {agent}.")
            if power_mw > _POWER_TOLERANCE * self.power_mw:
                raise InputError(
                    f"superpose: agent {agent} would transmit {power_mw:.4g} mW, which is "
                    f"{power_mw / self.power_mw:.4g} times its power budget of "
                    f"medium.power_mw={self.power_mw:.4g}. Scale its symbols down."
                )

    def _within_budget(self, x: torch.Tensor, element_mw: NDArray) -> tuple[torch.Tensor, NDArray]:
        """Scale down senders that exceed their budget over the symbols that met the deadline."""
        excess = element_mw.sum(axis=2).mean(axis=1)[:, None, None] / self.power_mw
        if excess.max() <= _POWER_TOLERANCE:
            return x, element_mw
        warnings.warn(
            "The deadline cut a transmission short, and a sender was scaled down to keep its power "
            "budget over the rest. Send at most medium.coherent_symbols() symbols to avoid this.",
            stacklevel=3,
        )
        power = x.abs().square().sum(dim=2, keepdim=True).mean(dim=1, keepdim=True)
        return x * (power / self.power_mw).clamp(min=1).rsqrt(), element_mw / excess.clip(1)


def carrier_of(medium: Medium) -> Carrier:
    """The link layer under a medium, for the built-in protocol and the metrics.

    It also holds the true channel, so it is not part of the interface that users' schemes see.
    """
    return medium._carrier
