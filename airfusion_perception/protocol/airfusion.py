"""AirFusion's protocol: the steps of the paper, in its order."""

from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray
from pydantic import PrivateAttr

from airfusion_perception.fusion.agents import Agents
from airfusion_perception.fusion.exchange import Exchange
from airfusion_perception.fusion.scheme import unheard
from airfusion_perception.protocol.air_sum import measured_snr, superpose
from airfusion_perception.protocol.aircomp import AirCompDesign
from airfusion_perception.protocol.analogue_code import MaximumCode, SumCode, norm_for
from airfusion_perception.protocol.grant import Grant
from airfusion_perception.protocol.policy import Policy
from airfusion_perception.protocol.power import FeaturePower
from airfusion_perception.protocol.power_rules import Inversion, PowerRule
from airfusion_perception.protocol.schedule import Schedule
from airfusion_perception.protocol.signal import Signal
from airfusion_perception.radio.medium import Medium, carrier_of


class AirComp(AirCompDesign):
    """The base of all built-in schemes in which the air adds the senders' features up."""

    _power_rule: PowerRule = PrivateAttr(default_factory=Inversion)
    _policy: Policy = PrivateAttr(default_factory=Policy)

    def exchange(self, agents: Agents, medium: Medium) -> Exchange:
        """One frame. K agents send L features for each of V voxels, on M subcarriers."""
        # 1. Sparsity feedback. Each helper lists the voxels that it occupies: its best ones, if
        #    the deadline leaves no time for all. The ego now has the sparsity pattern S [K, V].
        offered = self.offer(agents)
        protocol, layout = self.policy.collect_feedback(self, offered, agents, medium)

        # The ego has cut the voxels into blocks of at most M. The lengths of the messages in steps
        # 3 and 4 depend on the blocks alone, so their time is reserved here with the data's.
        # This tells which blocks meet the deadline, and which draw of the channel each one meets.
        if not (protocol and layout and (schedule := protocol.schedule(layout))):
            alone, lost = self.deliver(agents, offered.none()), tuple(offered.senders())
            return Exchange(alone, left_out=lost, protocol=protocol.name if protocol else None)

        # Each sender normalises its features f to symbols x = (f - mu) / sigma.
        code = self._analogue_code(schedule, agents, medium)
        entries = schedule.entry_of_row(), len(schedule.blocks.entry_agent)
        signal = self.before_air(Signal(code.rows, code.empty, *entries, self.iq))
        energy = signal.energy(self.power_control == "peak" or bool(medium.channel.slots))
        blocks, levels = schedule.blocks, protocol.timing.code
        features = FeaturePower.of(energy, blocks, self.power_control, levels)

        # 2. Pairing (VoCa-PPA). Subcarrier m costs agent k the power N0 / |h[k, m]|^2 for each unit
        #    of SNR, and an agent's load is the sum of the costs of its voxels. In each block the
        #    ego gives every voxel a subcarrier, so that the heaviest load is small.
        assignment = protocol.pair(schedule, features.reported)

        # 3. Power. Under Lemma 1, the block's SNR is gamma = P / the heaviest load, and each sender
        #    inverts its channel: it multiplies x by sqrt(N0 gamma) / h. Other rules plug in here.
        power = protocol.power_control(assignment).apply(self.power_rule, features)

        # 4. Grant. The ego's broadcast tells each sender its subcarriers and gamma.
        grant = Grant(assignment, power)

        # 5. Superposition. All senders transmit at once. Divided by sqrt(N0 gamma), a voxel's
        #    subcarrier carries the sum of its senders' x, plus noise of power 1 / gamma.
        summed = superpose(signal, grant, carrier_of(medium), self.symbol_level)

        # 6. Decoding. The ego undoes the normalisation, which gives the sum of the features. The
        #    detector then pools that sum with the ego's own features.
        senders = schedule.occupancy() & (power.voxel_snr > 0)  # a dead subcarrier stops its block
        counts = blocks.sparsity.sum(axis=0), senders.sum(axis=0)
        sums, snr = self.decode(summed, code, *counts, power.feature_snr)
        received = self.deliver_sums(agents, schedule.cell, sums, senders, snr)

        return Exchange(
            received,
            received.cell,
            unheard(offered.agent, schedule.sent.agent),
            schedule.sent,
            grant.report(schedule.cell, self.searches_for_proof),
            measured_snr(signal, grant, summed, energy),
            protocol.name,
        )

    def decode(
        self,
        summed: torch.Tensor,
        code: SumCode,
        transmitters: NDArray,
        senders: NDArray,
        snr: NDArray,
    ) -> tuple[torch.Tensor, NDArray]:
        """The sums of the features [V, L] and their SNRs [V], from the received sums.

        `transmitters` [V] counts the agents that transmit on each voxel, and `senders` [V] those
        of them that occupy it. The two differ under naive AirComp.
        """
        known_snr = snr if self.snr_aware else np.full(len(snr), np.inf)
        summed, known_snr = self.after_air(summed, transmitters, known_snr)
        sums = code.decode(summed, senders, known_snr)
        if not senders.all():  # voxels of a silent block hold nothing, not even the mean
            silent = (senders == 0) & (snr == 0)
            sums = sums * torch.as_tensor(~silent[:, None], device=sums.device)
        return sums, known_snr

    def using(self, power_rule: PowerRule, policy: Policy) -> Self:
        """A copy with this power rule, and this policy for choosing each frame's protocol."""
        scheme = self.model_copy()
        scheme._power_rule, scheme._policy = power_rule, policy
        return scheme

    @property
    def power_rule(self) -> PowerRule:
        return self._power_rule

    @property
    def policy(self) -> Policy:
        return self._policy

    def reads(self, setting: str) -> bool:
        of_rule = setting == "power_rule" or setting in type(self.power_rule).model_fields
        return of_rule or super().reads(setting)

    def transforms(self, agents: Agents, medium: Medium) -> tuple[str, ...]:
        """The functions of the features that go on the air, each with its own mu and sigma."""
        pooling = self.exact_pooling(agents)
        if pooling.name != "max":
            return (pooling.transform,)
        block_voxels = medium.channel.subcarriers - self.spare_subcarriers
        norm = self._norm(medium.mean_snr[self.possible_senders(agents)], block_voxels)
        return ("linear",) if norm == 1 else ("linear", f"power{norm}")

    def _analogue_code(self, schedule: Schedule, agents: Agents, medium: Medium) -> SumCode:
        """The paper's normalisation, or for max pooling that of a p-norm."""
        pooling, blocks = self.exact_pooling(agents), schedule.blocks
        transmitters = blocks.sparsity.sum(axis=0)
        if pooling.name != "max":
            return SumCode(schedule.sent, transmitters, pooling, agents.statistics)
        norm = self._norm(medium.mean_snr[blocks.senders], schedule.block_voxels)
        return MaximumCode(schedule.sent, transmitters, schedule.voxel, norm, agents.statistics)

    def _norm(self, mean_snr: NDArray, block_voxels: int) -> int:
        """The p of the p-norm. It follows from the senders' mean SNRs, which all agents know."""
        return self.max_norm or norm_for(mean_snr.min() / block_voxels)
