"""Power rules: how strongly each sender transmits on each of its subcarriers."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from airfusion_perception.common.errors import InputError, nearest
from airfusion_perception.common.settings import Settings, import_subclass, register_class
from airfusion_perception.radio.channels.base import Decibels, from_db
from airfusion_perception.solver.power import common_snr

_SEARCHED_DB = (-150.0, 300.0)  # the range in which `Mmse` looks for gamma
_BISECTIONS, _NEWTON_STEPS = 18, 8


@dataclass(frozen=True)
class Uplinks:
    """What a `PowerRule` sees: the E transmissions of B blocks, one for each sender and voxel.

    Gains are relative to the noise. A sender that transmits with amplitude b, in sqrt(mW),
    arrives with the SNR (gain * b)^2.

    Attributes:
        gain: [E], the estimated |h| / sqrt(N0) on the voxel's subcarrier.
        mean_gain: [E], the root mean square of that gain on the sender's link.
        energy: [E], the mean |x|^2 of the normalised features that are sent.
        sender: [E], the number of the agent.
        block: [E], the number of the block.
        noise: [B], the noise power of all of a block's voxels together, at an SNR of 1.
        power_mw: Each sender's power budget in each block.

    Examples:
        >>> import airfusion_perception as af
        >>> import numpy as np
        >>> one, sender, block = np.ones(2), np.array([1, 1]), np.array([0, 0])
        >>> links = af.Uplinks(one, one, one, sender, block, np.array([2.0]), 100.0, agents=2)
        >>> links.power(np.array([3.0, 4.0]))
        array([[ 0., 25.]])
    """

    gain: NDArray
    mean_gain: NDArray
    energy: NDArray
    sender: NDArray
    block: NDArray
    noise: NDArray
    power_mw: float
    agents: int
    symbol_energy: NDArray | None = None  # [E, S], if the budget holds for each OFDM symbol

    def total(self, values: NDArray) -> NDArray:
        """Sum `values` [E] over each sender's voxels in each block, giving [B, K]."""
        sums = np.bincount(self._place, values, len(self.noise) * self.agents)
        return sums.reshape(-1, self.agents)

    def spread(self, table: NDArray) -> NDArray:
        """Give each transmission its sender's value in a `table` [B, K], giving [E]."""
        return table.ravel()[self._place]

    def power(self, amplitudes: NDArray) -> NDArray:
        """The power in mW, [B, K], that each sender needs in each block for `amplitudes` [E]."""
        squares = amplitudes**2
        if self.symbol_energy is None:
            return self.total(squares * self.energy)
        return np.max([self.total(squares * energy) for energy in self.symbol_energy.T], axis=0)

    @cached_property
    def _place(self) -> NDArray:
        return self.block * self.agents + self.sender


class PowerRule(Settings):
    """The base of a power rule. Its fields are its settings, as `link.<field>`.

    The ego divides what it receives by sqrt(N0 gamma). A feature that is sent with amplitude b
    therefore enters the sum with the weight gain * b / sqrt(gamma), which should be near 1, and
    the noise has the power 1 / gamma. Senders always correct the phase of their channel.

    Power control has three steps: each sender reports its `loads`, the ego chooses the `snr`
    gamma, and each sender sets its `amplitudes`. A subclass has to write only the last. A sender
    that would exceed its power budget scales all of its amplitudes down.

    Examples:
        Senders invert the mean gain of their link, and not the fading:

        >>> import airfusion_perception as af
        >>> class PhaseOnly(af.PowerRule):
        ...     def amplitudes(self, links, snr):
        ...         return snr**0.5 / links.mean_gain
        >>> model, frame = af.load_model(), af.open_dataset("demo")[0]
        >>> af.perceive(model, frame, link={"power_rule": PhaseOnly()}).voxels_sent > 0
        True
    """

    @abstractmethod
    def amplitudes(self, links: Uplinks, snr: NDArray) -> NDArray:
        """The amplitude b >= 0 of each transmission, [E], in sqrt(mW).

        Args:
            links: The senders' own estimates. A sender may use only its own transmissions.
            snr: [E], the gamma of each transmission's block.
        """

    def loads(self, links: Uplinks) -> NDArray:
        """The number that each sender reports for each block, [B, K], from its own estimates.

        By default it is the power in mW that the sender would need for a gamma of 1.
        """
        amplitudes = self.amplitudes(links, np.ones(len(links.gain)))
        return links.power(checked_result(self, "amplitudes", amplitudes, links.gain.shape))

    def ego_view(self, links: Uplinks, loads: NDArray) -> Uplinks:
        """The ego's own `links`, corrected by what the `loads` tell it. By default, unchanged.

        The ego knows only each sender's mean `energy` over the frame. It uses the result to choose
        the `snr`, and to predict the senders' `amplitudes` for its receiver.
        """
        return links

    def snr(self, links: Uplinks, loads: NDArray) -> NDArray:
        """The ego's choice of gamma for each block, [B], from its own estimates and the `loads`.

        By default it is the highest that the sender with the heaviest load can afford.
        """
        return common_snr(links.power_mw, loads.max(axis=1))


def checked_result(
    rule: PowerRule, method: str, result: NDArray, shape: tuple[int, ...]
) -> NDArray:
    """The result of a rule's `method` as floats. Raises `InputError` for a wrong type or shape."""
    values = np.asarray(result)
    if values.shape != shape or values.dtype.kind not in "fiu":
        raise InputError(
            f"link.power_rule: {type(rule).__name__}.{method} has to return real numbers of shape "
            f"{list(shape)}, and returned {values.dtype} {list(values.shape)}."
        )
    return values.astype(float, copy=False)


class Inversion(PowerRule):
    """The paper's Lemma 1: every sender inverts its channel, and the weakest one sets the SNR."""

    def amplitudes(self, links: Uplinks, snr: NDArray) -> NDArray:
        return np.sqrt(snr) / links.gain


class Truncated(PowerRule):
    """A sender is silent where its gain is below `cutoff_db`, relative to its link's mean."""

    cutoff_db: Decibels = Field(
        default=-10.0,
        description="Under `power_rule=truncated`, a sender is silent on subcarriers whose gain "
        "is below this level, in dB relative to its link's mean gain.",
    )

    def amplitudes(self, links: Uplinks, snr: NDArray) -> NDArray:
        strong = links.gain**2 > from_db(self.cutoff_db) * links.mean_gain**2
        return np.where(strong, np.sqrt(snr) / links.gain, 0)


class Mmse(PowerRule):
    """Minimises a block's mean square error, which is misalignment plus noise.

    With gain g, a sender uses b = sqrt(gamma) g / (g^2 + mu), where mu >= 0 is the smallest
    value that keeps its budget. The problem is convex in 1 / gamma and the weights g b /
    sqrt(gamma). At its optimum, the senders' mu times the budget add up to the block's noise.
    """

    def amplitudes(self, links: Uplinks, snr: NDArray) -> NDArray:
        links, block_snr = self._with_peak_energy(links), np.ones(len(links.noise))
        block_snr[links.block] = snr
        offset = links.spread(self._regularisers(links, block_snr))
        return np.sqrt(snr) * links.gain / (links.gain**2 + offset)

    def loads(self, links: Uplinks) -> NDArray:
        """P / gamma for the gamma that would be best if the sender had the block to itself."""
        mu = links.noise[links.block] / links.power_mw
        return links.power(links.gain / (links.gain**2 + mu))

    def ego_view(self, links: Uplinks, loads: NDArray) -> Uplinks:
        """The energies are scaled to match the loads, since a wrong energy would limit the SNR."""
        expected = self.loads(links)
        known = (expected > 0) & (loads > 0) & (loads < np.inf)
        scale = np.divide(loads, expected, out=np.ones_like(expected), where=known)
        return replace(links, energy=links.energy * links.spread(scale))

    def snr(self, links: Uplinks, loads: NDArray) -> NDArray:
        links = self._with_peak_energy(links)
        low, high = (np.full(len(links.noise), end) for end in _SEARCHED_DB)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            mu = self._regularisers(links, from_db(middle)).sum(axis=1)
            too_high = mu * links.power_mw > links.noise
            low, high = np.where(too_high, low, middle), np.where(too_high, middle, high)
        return from_db((low + high) / 2) * (links.total(links.gain).sum(axis=1) > 0)

    def _with_peak_energy(self, links: Uplinks) -> Uplinks:
        """If the budget holds for each symbol, the strongest symbol stands in for the mean."""
        if links.symbol_energy is None:
            return links
        return self.ego_view(replace(links, symbol_energy=None), self.loads(links))

    def _regularisers(self, links: Uplinks, snr: NDArray) -> NDArray:
        """mu for each block and sender, [B, K], under the blocks' `snr` [B].

        One over the root of a sender's power is concave and nearly linear in mu, so Newton's
        method converges from below within a few steps.
        """
        squares = np.where(links.gain > 0, links.gain**2, 1)
        weights, budget = links.energy * links.gain**2, links.power_mw / snr[:, None]
        offset = np.zeros((len(snr), links.agents))
        for _ in range(_NEWTON_STEPS):
            inverse = 1 / (squares + links.spread(offset))
            terms = weights * inverse * inverse
            power, slope = links.total(terms), links.total(terms * inverse)
            step = np.where(power > budget, power / slope * (np.sqrt(power / budget) - 1), 0)
            offset += step
            if not (step > 1e-6 * offset).any():
                break
        return offset


BUILT_IN: dict[str, type[PowerRule]] = {
    "inversion": Inversion,
    "truncated": Truncated,
    "mmse": Mmse,
}
KNOWN = dict(BUILT_IN)  # and the users' rules that have been named so far


def find_rule(name: str) -> type[PowerRule]:
    """A built-in rule by its name, or a user's own as `module.Class`."""
    if "." in name:
        KNOWN[name] = import_subclass(PowerRule, name, "link.power_rule")  # type: ignore[type-abstract]
    elif name not in BUILT_IN:
        raise InputError(
            f"link.power_rule={name} is not a choice. {nearest(name, BUILT_IN)} "
            "Name your own as module.Class."
        )
    return KNOWN[name]


def rule_settings(rule: Any) -> dict[str, Any]:
    """The `link.` settings that ask for `rule`, which is a name, a class or an instance."""
    kind = type(rule) if isinstance(rule, PowerRule) else rule
    if not (isinstance(kind, type) and issubclass(kind, PowerRule)):
        return {"power_rule": rule}
    name = {built_in: name for name, built_in in BUILT_IN.items()}.get(kind)
    return {"power_rule": name or register_class(kind)} | ({} if rule is kind else dict(rule))
