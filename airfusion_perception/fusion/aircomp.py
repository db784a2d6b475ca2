"""AirComp: all senders transmit at once, and the air adds their features up."""

from abc import abstractmethod
from dataclasses import replace
from typing import ClassVar, Literal

import numpy as np
import torch
from numpy.typing import NDArray
from pydantic import Field

from airfusion_perception.fusion.agents import Agents
from airfusion_perception.fusion.allocation import PowerControl, allocate, expected_snr
from airfusion_perception.fusion.analogue_code import MaximumCode, SumCode, norm_for
from airfusion_perception.fusion.blocks import Blocks, Cut
from airfusion_perception.fusion.early_grant import early_schedule
from airfusion_perception.fusion.grant import Schedule
from airfusion_perception.fusion.medium import Medium
from airfusion_perception.fusion.packets import send_lists
from airfusion_perception.fusion.received import ReceivedFeatures
from airfusion_perception.fusion.report import Exchange
from airfusion_perception.fusion.scheme import Family, FeatureScheme, rows_kept_by_ego, unheard
from airfusion_perception.fusion.selection import best_that_fit
from airfusion_perception.fusion.slot_timing import timing_for
from airfusion_perception.fusion.superposition import Signal, block_symbols
from airfusion_perception.fusion.timing import AirCompTiming
from airfusion_perception.fusion.voxels import Voxels
from airfusion_perception.radio.channel import Channel
from airfusion_perception.radio.control import GrantCode
from airfusion_perception.solver import Pairing


class AirComp(FeatureScheme):
    """The protocol that all over-the-air schemes share.

    1. Feedback: each helper lists as many of its best voxels as it expects to have time for.
    2. Grant: the ego tells the senders what they need to find their voxels in the blocks.
    3. In each coherence interval: pilots, the pairing of the blocks that fit, each sender's load,
       the SNR that the heaviest allows (Lemma 1), and then the data.
    """

    family: ClassVar[Family] = "over the air"
    searches_for_proof: ClassVar[bool] = False
    in_order: ClassVar[bool] = False  # voxel v takes subcarrier v, so the grant can be shorter

    dealt_blocks: bool = True
    short_grant: bool = True
    padded_blocks: bool = True
    pilots_first: bool = True
    spare_subcarriers: int = Field(default=2, ge=0)
    iq: bool = True
    power_control: PowerControl = "variance"
    snr_aware: bool = True
    max_norm: Literal[1, 2, 4, 8, 16] | None = None
    symbol_level: bool = False

    @abstractmethod
    def pair(self, sparsity: NDArray, cost: NDArray) -> Pairing:
        """Pair the voxels of B blocks with subcarriers: bool [B, K, V] and float [B, K, M]."""

    @abstractmethod
    def grant_bits(
        self, blocks: Blocks, cell: NDArray, medium: Medium, code: GrantCode
    ) -> tuple[int, NDArray]:
        """The bits that the ego broadcasts once in the frame, and for each block's pairing [B]."""

    @abstractmethod
    def grant_bits_per_voxel(self, senders: int) -> tuple[float, float]:
        """About how much of each falls on a voxel, as a helper expects before it sends its list."""

    def feedback(self, offered: Voxels, medium: Medium, code: GrantCode) -> Voxels:
        """The rows that the ego learns of. A list ends with the mean power of its features."""
        power_bits = 0 if self.power_control == "nominal" else code.level_bits
        # One slow list must not take the time that the others' data needs.
        within = 0.7 * medium.symbols_left("feedback")
        return send_lists(offered, medium, power_bits, within)

    def refuse(self, listed: Voxels, medium: Medium, timing: AirCompTiming) -> tuple[int, ...]:
        """The senders that the ego does not admit."""
        return ()

    def transmitters(self, admitted: Voxels, agents: Agents) -> tuple[NDArray, NDArray]:
        """The cells that go over the air [V], and who transmits on each [K, V]."""
        cell = np.unique(admitted.cell)
        return cell, admitted.sparsity(cell)

    def may_keep_apart(self) -> bool:
        """Whether a shared voxel may go once for each sender, to spare the grant its subsets."""
        return False

    def before_air(self, signal: Signal) -> Signal:
        """What the senders make of their normalised features."""
        return signal

    def after_air(
        self, summed: torch.Tensor, transmitters: NDArray, feature_snr: NDArray
    ) -> tuple[torch.Tensor, NDArray]:
        """What the ego makes of the sums [V, L] of so many `transmitters` [V], and their SNRs."""
        return summed, feature_snr

    def reads(self, setting: str) -> bool:
        shortens = self.dealt_blocks and self.short_grant
        needs = {
            "short_grant": self.dealt_blocks,
            "padded_blocks": shortens,
            "pilots_first": shortens,
            "senders_apart": shortens and self.padded_blocks,
        }
        return super().reads(setting) and needs.get(setting, True)

    def check(self, channel: Channel, budget_ms: float | None) -> None:
        if self.spare_subcarriers >= channel.subcarriers:
            raise ValueError(
                f"link.spare_subcarriers={self.spare_subcarriers} leaves none of "
                f"channel.subcarriers={channel.subcarriers} for data. Lower it."
            )

    def exchange(self, agents: Agents, medium: Medium) -> Exchange:
        offered = self.offer(agents)
        if schedule := self.make_schedule(offered, agents, medium):
            return self._transmit(
                schedule, agents, medium, unheard(offered.agent, schedule.sent.agent)
            )
        return Exchange(self.deliver(agents, offered.none()), left_out=tuple(offered.senders()))

    def make_schedule(self, offered: Voxels, agents: Agents, medium: Medium) -> Schedule | None:
        """Send the lists and the grant, and reserve the blocks. None if none makes the deadline."""
        if not len(offered.cell):
            return None
        timing = timing_for(medium.channel)(
            medium,
            self.possible_senders(agents),
            medium.channel.subcarriers - self.spare_subcarriers,
            block_symbols(offered.values.shape[1], self.iq),
            self.grant_bits_per_voxel,
            reports_loads=self.power_control != "nominal" or not medium.knows_channel,
            may_shorten=self.dealt_blocks and self.short_grant,
            may_part=self.may_keep_apart(),
        )
        if timing.short_grant and self.pilots_first:
            timing.send_pilots_first()
            if timing.pairs_early():
                senders, in_order = self.possible_senders(agents), self.in_order
                return early_schedule(offered, senders, medium, timing, self.pair, in_order)
        listed = self.feedback(best_that_fit(offered, timing.has_time_for), medium, timing.code)
        if not len(listed.cell):
            return None
        refused = self.refuse(listed, medium, timing)
        admitted = listed.take(~np.isin(listed.agent, refused)) if refused else listed

        cell, sparsity = self.transmitters(admitted, agents)
        voxel, blocks = np.searchsorted(cell, admitted.cell), self._cut(sparsity, timing)
        if timing.may_part and timing.is_short_of_time(blocks):
            order = np.argsort(admitted.cell, kind="stable")
            apart = self._cut(admitted.agent[order] == np.arange(admitted.agents)[:, None], timing)
            if timing.frame_symbols(apart) <= timing.frame_symbols(blocks):
                cell, voxel, blocks = admitted.cell[order], np.argsort(order), timing.spread(apart)
        interval = timing.schedule(blocks, *self.grant_bits(blocks, cell, medium, timing.code))
        if not len(interval):
            return None
        return Schedule(
            admitted, voxel, cell, blocks, timing.block_voxels, interval, refused, timing.code
        ).in_time()

    def _cut(self, sparsity: NDArray, timing: AirCompTiming) -> Blocks:
        """The helpers make the same choice, from the subsets' sizes and the mean gains."""
        how: Cut = "repeated" if timing.short_grant else "dealt" if self.dealt_blocks else "raster"
        blocks = Blocks.cut(sparsity, timing.block_voxels, how)
        if (
            timing.short_grant
            and self.padded_blocks
            and len(blocks.patterns) <= timing.block_voxels
        ):
            padded = Blocks.cut(sparsity, timing.block_voxels, "padded")
            return min(blocks, padded, key=timing.expected_symbols)
        return blocks

    def _transmit(
        self, schedule: Schedule, agents: Agents, medium: Medium, left_out: tuple[int, ...]
    ) -> Exchange:
        sent, cell, blocks = schedule.sent, schedule.cell, schedule.blocks
        pooling, slot = self.exact_pooling(agents), schedule.voxel
        transmitters = blocks.sparsity.sum(axis=0)
        if pooling.name == "max":  # p follows from the mean gains, which all agents know
            snr = medium.mean_snr[blocks.patterns.any(axis=0)].min() / schedule.block_voxels
            norm = self.max_norm or norm_for(snr)
            code: SumCode = MaximumCode(sent, transmitters, slot, norm, agents.statistics)
        else:
            code = SumCode(sent, transmitters, pooling, agents.statistics)
        entries = np.flatnonzero(blocks.sparsity)
        entry = np.searchsorted(entries, sent.agent * len(cell) + slot)
        signal = self.before_air(Signal(code.rows, code.offset, entry, len(entries), self.iq))
        grant = allocate(schedule, signal, medium, self.pair, self.power_control)
        if not self.searches_for_proof:
            grant = replace(grant, proven=grant.proven[:0])
        summed, measured_snr = medium.add_symbols(signal, grant, self.symbol_level)

        audible = grant.snr[grant.block[slot]] > 0
        count = np.bincount(slot[audible], minlength=len(cell))
        feature_snr = (
            expected_snr(grant, medium, self.iq) if self.snr_aware else np.full(len(cell), np.inf)
        )
        summed, feature_snr = self.after_air(summed, transmitters, feature_snr)
        total = code.decode(summed, count, feature_snr)
        if not grant.snr.all():  # a dead subcarrier silences its block
            total = total * sent.on_device(grant.snr[grant.block, None] > 0)
        received = ReceivedFeatures(
            rows_kept_by_ego(agents.voxels, sent),
            cell,
            total,
            count,
            feature_snr,
            pooling,
            self.agents_pooled(agents, np.unique(sent.agent[audible]).tolist()),
        ).with_cells_joined()
        return Exchange(received, received.cell, left_out, sent, grant, measured_snr)
