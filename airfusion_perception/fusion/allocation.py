"""VoCa-PPA as the agents can run it: from estimates of the channel, and reports of loads."""

from collections.abc import Callable
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.fusion.grant import Blocks, Grant
from airfusion_perception.fusion.medium import Medium
from airfusion_perception.fusion.superposition import Signal, feature_snr
from airfusion_perception.radio import control
from airfusion_perception.solver import Pairing
from airfusion_perception.solver.power import common_snr

PowerControl = Literal["nominal", "variance", "peak"]


def allocate(
    blocks: Blocks,
    interval: NDArray,
    block_voxels: int,
    signal: Signal,
    medium: Medium,
    pair: Callable[[NDArray, NDArray], Pairing],
    power_control: PowerControl,
) -> Grant:
    """The subcarriers and the SNR of blocks that go in the coherence intervals `interval` [B].

    The ego pairs by its own estimates. Each sender works its load out from its own, and the
    heaviest sets the block's SNR (Lemma 1).
    """

    def as_sent(level: NDArray, up: bool) -> NDArray:
        return control.round_level(level, up) if medium.control_on_air else level

    cost = weighted = medium.ego_costs(interval)
    energy = np.ones((signal.entries, 1))  # the paper takes every symbol to have unit power
    if power_control != "nominal":
        energy = signal.energy(each_symbol=power_control == "peak")
        agent, voxels = np.nonzero(blocks.sparsity)[0], blocks.sparsity.sum(axis=1).clip(1)
        variance = np.bincount(agent, energy.mean(axis=1), medium.agents) / voxels
        weighted = cost * as_sent(variance.clip(1e-30), up=True)[:, None]
    subcarrier, proven, solver_ms = blocks.pair(weighted, block_voxels, pair)
    loads = as_sent(blocks.loads(medium.helper_costs(interval), subcarrier, energy), up=True)
    snr = as_sent(common_snr(medium.power_mw, loads.max(axis=1)), up=False)
    return Grant(blocks.sparsity, blocks.block, subcarrier, interval, snr, cost, proven, solver_ms)


def expected_snr(grant: Grant, medium: Medium, iq: bool) -> NDArray:
    """What the ego expects of one sender's feature on each voxel [V], with inversion errors."""
    inversion = (medium.inversion_error(grant.interval)[grant.block] * grant.sparsity.T).sum(axis=1)
    return 1 / (1 / feature_snr(grant, iq).clip(1e-30) + inversion)
