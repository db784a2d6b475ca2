"""The paper's AirFusion, with each of the ways to pair voxels and subcarriers."""

import math
from typing import Annotated

import numpy as np
from numpy.typing import NDArray
from pydantic import BeforeValidator, Field

from airfusion_perception.features.voxels import Voxels
from airfusion_perception.protocol.admission import refused_agents
from airfusion_perception.protocol.airfusion import AirComp
from airfusion_perception.protocol.blocks import Blocks
from airfusion_perception.protocol.pairing import costs_ahead
from airfusion_perception.protocol.timing.base import Timing
from airfusion_perception.radio import control
from airfusion_perception.radio.channels.base import Channel, Decibels, from_db
from airfusion_perception.solver import Pairing, PairingRule, solve
from airfusion_perception.solver.pairing import NODE_BUDGET


class SparseAirComp(AirComp):
    """AirComp in which a sender pays only for the voxels that it occupies.

    The scheme's name is the solver's method, unless a subclass pairs in another way.
    """

    senders_apart: bool = Field(
        default=True,
        description="Whether each sender of a voxel may get its own subcarrier when that delivers "
        "more before the deadline. If false, the protocol is always superposition.",
    )
    admission: bool = Field(
        default=True,
        description="Whether the ego leaves out helpers whose weak links would cost the others "
        "more than they add. `naive` does not use it.",
    )
    admission_snr_db: Decibels = Field(
        default=-7.0,
        description="The SNR in dB at which admission control counts a voxel at half of its "
        "value. Raise it for a model that tolerates less noise.",
    )

    def pair(self, sparsity: NDArray, cost: NDArray) -> Pairing:
        return solve(sparsity, cost, self.name)

    def reads(self, setting: str) -> bool:
        return super().reads(setting) and (setting != "admission_snr_db" or self.admission)

    @property
    def allows_orthogonal(self) -> bool:
        return self.senders_apart

    def grant_bits(self, blocks: Blocks, cell: NDArray, timing: Timing) -> tuple[int, NDArray]:
        counts, subcarriers = blocks.subset_counts(), timing.carrier.channel.subcarriers
        return (
            timing.code.subset_bits(blocks.patterns, counts.sum(axis=0)),
            control.pairing_bits(counts, subcarriers, self.dealt_blocks, self.in_order),
        )

    def grant_bits_per_voxel(self, senders: int) -> tuple[float, float]:
        subset = 0.6 * math.log2(senders)
        return subset, 0 if self.in_order and self.dealt_blocks else 0.4 + math.log2(senders)

    def admit(self, listed: Voxels, timing: Timing) -> Voxels:
        carrier, senders = timing.carrier, listed.senders()
        if not self.admission or len(senders) < 2 or not carrier.send_pilots(senders):
            return listed
        sparsity = listed.sparsity(np.unique(listed.cell))
        per_interval = max(carrier.channel.coherence_symbols // timing.block_symbols, 1)
        intervals = math.ceil(sparsity.shape[1] / timing.block_voxels / per_interval)
        refused = refused_agents(
            sparsity,
            costs_ahead(carrier, intervals),
            carrier.mean_snr,
            timing.block_voxels,
            from_db(self.admission_snr_db) / carrier.power_mw,
            lambda admitted: timing.voxels_in_time(admitted, sparsity),
        )
        return listed.take(~np.isin(listed.agent, refused)) if refused else listed


class Vanilla(SparseAirComp):
    """Voxels take the subcarriers in order."""

    name = "vanilla"
    in_order = True


class Greedy(SparseAirComp):
    """The greedy pairing of the paper's Algorithm 1."""

    name = "greedy"


class Refined(SparseAirComp):
    """The paper's Algorithm 1, followed by swaps that balance the senders' loads."""

    name = "refined"


class Optimal(SparseAirComp):
    """The exact optimum of each block."""

    name = "optimal"
    searches_for_proof = True

    node_budget: int = Field(
        default=NODE_BUDGET,
        ge=0,
        description="The number of search nodes after which `optimal` stops proving a block's "
        "optimum and keeps its best pairing.",
    )

    def pair(self, sparsity: NDArray, cost: NDArray) -> Pairing:
        return solve(sparsity, cost, "optimal", node_budget=self.node_budget)


class Custom(SparseAirComp):
    """Pairs with the user's own `PairingRule`, which `link.rule` names."""

    name = "custom"

    rule: Annotated[
        PairingRule | None, BeforeValidator(lambda value: PairingRule.build(value, "link.rule"))
    ] = Field(
        default=None,
        description="The subclass of `PairingRule` that `scheme=custom` pairs with, given under "
        "`_target_` with its settings.",
    )

    def check(self, channel: Channel, budget_ms: float | None) -> None:
        super().check(channel, budget_ms)
        if self.rule is None:
            raise ValueError(
                "scheme=custom needs a class in link.rule; see docs/guides/add_scheme.md."
            )

    def pair(self, sparsity: NDArray, cost: NDArray) -> Pairing:
        assert self.rule is not None
        return solve(sparsity, cost, self.rule)
