"""Power control: the agents agree on each block's SNR, and the senders set their amplitudes.

A `PowerRule` makes the decisions. The classes here give each agent the part of the knowledge
that it has, round the levels as their messages do, and enforce the power budget.
"""

from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.common.errors import InputError
from airfusion_perception.protocol.blocks import Blocks
from airfusion_perception.protocol.csi import DEEP_FADE, aged_costs, expected_csi_error
from airfusion_perception.protocol.pairing import Assignment
from airfusion_perception.protocol.power_rules import PowerRule, Uplinks, checked_result
from airfusion_perception.protocol.signal import noise_share
from airfusion_perception.radio.control import GrantCode
from airfusion_perception.radio.links.carrier import Carrier

PowerAccounting = Literal["nominal", "variance", "peak"]
_HEADROOM = 1.25  # the margin on an estimated load, since the features' power varies by symbol


@dataclass(frozen=True)
class FeaturePower:
    """The power |x|^2 of the normalised features."""

    actual: NDArray  # [entries, S or 1]
    assumed: NDArray  # [entries, S or 1], the power that the senders budget for
    reported: NDArray  # [K], each sender's mean, as the end of its list tells the ego

    @classmethod
    def of(
        cls, actual: NDArray, blocks: Blocks, accounting: PowerAccounting, code: GrantCode
    ) -> Self:
        if accounting == "nominal":  # the paper takes every symbol to have unit power
            return cls(actual, np.ones((len(actual), 1)), np.ones(len(blocks.sparsity)))
        mean = actual.mean(axis=1, keepdims=True)
        reported = code.round_level(blocks.sender_means(mean[:, 0]).clip(1e-30), up=True)
        return cls(actual, (actual if accounting == "peak" else mean).clip(1e-30), reported)


@dataclass(frozen=True)
class Power:
    """The outcome of power control for V voxels in B blocks."""

    voxel_snr: NDArray  # [V], gamma. The ego divides a voxel's subcarrier by sqrt(N0 gamma)
    alignment: NDArray  # [entries, S or 1], each entry's weight in the sum if its CSI is right
    radiated_mw: NDArray  # [B, K, S or 1]
    planned_snr: NDArray  # [B], gamma with the misalignment that the ego expects counted as noise
    feature_snr: NDArray  # [V], the SNR that the ego expects of one sender's feature


@dataclass(frozen=True)
class PowerControl:
    """Senders report their loads, and the ego broadcasts one SNR for each run of blocks.

    It holds no features and no tensors, so training can prepare it in another process.
    """

    blocks: Blocks
    run: NDArray  # [B], blocks of one run share their SNR
    helper_gain: NDArray  # [entries, S or 1], |h| / sqrt(N0) by the senders' estimates
    ego_gain: NDArray  # [entries], the same by the ego's
    mean_gain: NDArray  # [K]
    csi_error: NDArray  # [V], the error power that the ego expects from imperfect CSI
    power_mw: float
    noise_share: float
    code: GrantCode

    @classmethod
    def of(cls, assignment: Assignment, carrier: Carrier, code: GrantCode, iq: bool) -> Self:
        return cls(
            assignment.blocks,
            assignment.blocks.runs(assignment.interval)[1],
            np.abs(assignment.helper_estimates) / np.sqrt(carrier.drawn.noise_mw),
            assignment.of_entries(cls._ego_costs(assignment, carrier)) ** -0.5,
            np.sqrt(carrier.mean_snr / carrier.power_mw),
            expected_csi_error(assignment, carrier),
            carrier.power_mw,
            noise_share(iq),
            code,
        )

    @np.errstate(divide="ignore", invalid="ignore", over="ignore")  # a dead subcarrier has gain 0
    def apply(self, rule: PowerRule, features: FeaturePower) -> Power:
        """Run the three steps of `rule`, and work out what the ego expects of the result."""
        blocks = self.blocks
        at_ego = self._uplinks(self.ego_gain, self._reported_energy(features))
        at_senders = self._sender_uplinks(features)
        voxel_snr, block_snr, at_ego = self._agree_on_snr(rule, at_senders, at_ego)
        entry_snr = voxel_snr[blocks.entry_voxel]

        symbols = self.helper_gain.shape[1]
        snr = entry_snr.repeat(symbols)
        amplitude = _amplitudes(rule, at_senders, snr)
        amplitude /= at_senders.spread(np.sqrt(at_senders.power(amplitude) / self.power_mw).clip(1))
        alignment = _weights(at_senders, amplitude, snr).reshape(-1, symbols)
        radiated_mw = blocks.sender_sums(amplitude.reshape(-1, symbols) ** 2 * features.actual)

        # The ego predicts the senders' choices from its own estimates.
        expected = _weights(at_ego, _amplitudes(rule, at_ego, entry_snr), entry_snr)
        snrs = self._expected_snrs(expected, features.reported, voxel_snr, block_snr)
        return Power(voxel_snr, alignment, radiated_mw, *snrs)

    @staticmethod
    def _ego_costs(assignment: Assignment, carrier: Carrier) -> NDArray:
        return assignment.cost

    def _reported_energy(self, features: FeaturePower) -> NDArray:
        return features.reported[self.blocks.entry_agent]

    def _sender_uplinks(self, features: FeaturePower) -> Uplinks:
        links = self._uplinks(self.helper_gain[:, 0], features.assumed.mean(axis=1))
        peak = features.assumed.shape[1] > 1
        return replace(links, symbol_energy=features.assumed) if peak else links

    def _agree_on_snr(
        self, rule: PowerRule, at_senders: Uplinks, at_ego: Uplinks
    ) -> tuple[NDArray, NDArray, Uplinks]:
        """Gamma for each voxel [V] and each block [B], and the ego's updated view of the links."""
        loads = self._loads(rule, at_senders, at_ego)
        at_ego = rule.ego_view(at_ego, loads)
        wanted = _snr(rule, at_ego, loads)
        snr = self.code.round_level(_lowest_of_run(wanted, self.run), up=False)
        return snr[self.blocks.block], snr, at_ego

    def _loads(self, rule: PowerRule, at_senders: Uplinks, at_ego: Uplinks) -> NDArray:
        return self.code.round_level(_loads(rule, at_senders), up=True)

    def _groups(self) -> tuple[NDArray, int]:
        """The sets of voxels [V] that a rule sees as one block, and how many there are."""
        return self.blocks.block, len(self.run)

    def _uplinks(self, gain: NDArray, energy: NDArray) -> Uplinks:
        (group, groups), sender = self._groups(), self.blocks.entry_agent
        noise = self.noise_share * np.bincount(group, minlength=groups)
        where = sender, group[self.blocks.entry_voxel]
        agents = len(self.mean_gain)
        return Uplinks(gain, self.mean_gain[sender], energy, *where, noise, self.power_mw, agents)

    def _expected_snrs(
        self, weight: NDArray, sender_power: NDArray, voxel_snr: NDArray, block_snr: NDArray
    ) -> tuple[NDArray, NDArray]:
        """`Power.planned_snr` and `Power.feature_snr`, if the entries have these weights."""
        blocks, voxel = self.blocks, self.blocks.entry_voxel
        energy, senders = sender_power[blocks.entry_agent], np.bincount(voxel)
        misalignment = np.bincount(voxel, energy * (weight - 1) ** 2)
        in_block = np.bincount(blocks.block, misalignment) / np.bincount(blocks.block)
        planned = block_snr / (1 + block_snr * in_block / self.noise_share)

        # A weight that all senders of a voxel share scales the sum, and only the rest disturbs it.
        common = np.bincount(voxel, weight) / senders
        spread = np.bincount(voxel, energy * (weight - common[voxel]) ** 2)
        noise = self.noise_share / voxel_snr.clip(1e-30)
        return planned, common**2 / (noise + spread + common**2 * self.csi_error)


class GuessedLoads(PowerControl):
    """On the sidelink a load report would cost a whole slot, so the ego estimates the loads.

    The senders' predicted gains change within a block, so they keep their budget in each symbol.
    """

    @staticmethod
    def _ego_costs(assignment: Assignment, carrier: Carrier) -> NDArray:
        return aged_costs(assignment, carrier, DEEP_FADE)

    def _reported_energy(self, features: FeaturePower) -> NDArray:
        """Under peak accounting, a list ends with the power of its sender's strongest symbol."""
        means = np.max([self.blocks.sender_means(each) for each in features.assumed.T], axis=0)
        reported = self.code.round_level(means.clip(1e-30), up=True)
        return _HEADROOM * reported[self.blocks.entry_agent]

    def _sender_uplinks(self, features: FeaturePower) -> Uplinks:
        """Each OFDM symbol of each block counts as a block."""
        symbols = self.helper_gain.shape[1]
        links = self._uplinks(self.helper_gain.ravel(), features.actual.ravel())
        return replace(
            links,
            mean_gain=links.mean_gain.repeat(symbols),
            sender=links.sender.repeat(symbols),
            block=(links.block[:, None] * symbols + np.arange(symbols)).ravel(),
            noise=links.noise.repeat(symbols),
        )

    def _loads(self, rule: PowerRule, at_senders: Uplinks, at_ego: Uplinks) -> NDArray:
        return _loads(rule, at_ego)


class OwnSnr(PowerControl):
    """No voxel has two senders, so each sender chooses its own SNR and tells the ego.

    It sends the load that corresponds to that SNR at the end of its list.
    """

    def _groups(self) -> tuple[NDArray, int]:
        """Each sender's part of each block."""
        agents = len(self.mean_gain)
        sender = self.blocks.sparsity.argmax(axis=0)
        return self.blocks.block * agents + sender, len(self.run) * agents

    def _agree_on_snr(
        self, rule: PowerRule, at_senders: Uplinks, at_ego: Uplinks
    ) -> tuple[NDArray, NDArray, Uplinks]:
        """A block's SNR is that of the weakest sender."""
        group, agents = self._groups()[0], len(self.mean_gain)
        wanted = _snr(rule, at_senders, _loads(rule, at_senders))[group]
        lowest = _lowest_of_run(wanted, group % agents)
        loads = np.zeros((len(at_ego.noise), agents))
        loads[group, group % agents] = self.code.round_level(self.power_mw / lowest, up=True)
        snr = self.power_mw / loads[group, group % agents]
        weakest = np.full(len(self.run), snr.min(initial=np.inf, where=snr > 0) if snr.any() else 0)
        return snr, self.code.round_level(weakest, up=False), rule.ego_view(at_ego, loads)


def _lowest_of_run(snr: NDArray, run: NDArray) -> NDArray:
    """Replace each SNR by the lowest in its `run`, or by 0 if nobody transmits in that run."""
    lowest = np.full(run.max() + 1, np.inf)
    np.minimum.at(lowest, run, snr)
    return np.where(lowest < np.inf, lowest, 0)[run]


def _weights(links: Uplinks, amplitude: NDArray, snr: NDArray) -> NDArray:
    """The weight of each transmission in the sum. Rounding errors must not limit the SNR."""
    weight = np.where(snr > 0, links.gain * amplitude / np.sqrt(snr), 0)
    return np.where(np.abs(weight - 1) < 1e-12, 1, weight)


def _amplitudes(rule: PowerRule, links: Uplinks, snr: NDArray) -> NDArray:
    amplitude = checked_result(rule, "amplitudes", rule.amplitudes(links, snr), snr.shape)
    amplitude = np.where((snr > 0) & (links.gain > 0), amplitude, 0)
    _require((amplitude >= 0) & (amplitude < np.inf), rule, "amplitudes", "finite values >= 0")
    return amplitude


def _loads(rule: PowerRule, links: Uplinks) -> NDArray:
    loads = checked_result(rule, "loads", rule.loads(links), (len(links.noise), links.agents))
    # A load of 0 / 0 comes from a dead subcarrier, which no power can invert.
    loads = np.where(np.isnan(loads) & (links.total(links.gain == 0) > 0), np.inf, loads)
    _require(loads >= 0, rule, "loads", "values >= 0. By default they follow from its amplitudes")
    return loads


def _snr(rule: PowerRule, links: Uplinks, loads: NDArray) -> NDArray:
    snr = checked_result(rule, "snr", rule.snr(links, loads), links.noise.shape)
    _require(snr >= 0, rule, "snr", "values >= 0")
    return snr


def _require(valid: NDArray, rule: PowerRule, method: str, wanted: str) -> None:
    if not valid.all():
        raise InputError(f"link.power_rule: {type(rule).__name__}.{method} has to return {wanted}.")
