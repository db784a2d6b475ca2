"""Pairing: the ego gives each voxel of a block a subcarrier, by its channel estimates."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.protocol.blocks import Blocks
from airfusion_perception.protocol.schedule import Schedule
from airfusion_perception.radio.channels.base import inversion_cost
from airfusion_perception.radio.links.carrier import Carrier, combined
from airfusion_perception.solver import Pairing

Solver = Callable[[NDArray, NDArray], Pairing]  # from sparsity [B, K, V] and costs [B, K, M]


@dataclass(frozen=True)
class Assignment:
    """The subcarriers of V voxels in B blocks, and what the agents know of them."""

    blocks: Blocks
    interval: NDArray  # [B], the coherence interval of each block
    subcarrier: NDArray  # [V]
    combiner: NDArray | None  # [B, N, M], the weights w of several antennas; h is then w^H h
    cost: NDArray  # [B, K, M], N0 / |h|^2 in mW, by the ego's estimates
    helper_estimates: NDArray  # complex [entries, S or 1], the gain h that each sender inverts
    proven: NDArray  # bool [B], whether the pairing is known to be optimal
    solver_ms: float

    def of_entries(self, table: NDArray) -> NDArray:
        """Each entry's value in a `table` [B, K, M, ...]."""
        return self.blocks.of_entries(table, self.subcarrier)


def pair_voxels(
    schedule: Schedule, sender_power: NDArray, carrier: Carrier, solve: Solver
) -> Assignment:
    """Solve VoCa-PPA for each block. A sender's costs count `sender_power` [K] times."""
    blocks, interval, noise_mw = schedule.blocks, schedule.interval, carrier.drawn.noise_mw
    gains = carrier.ego_gains(interval)
    cost, weighted, combiner = costs(gains, noise_mw), None, None
    if carrier.channel.antennas > 1:
        weighted = gains / np.sqrt(noise_mw) / np.sqrt(sender_power)[:, None]
    subcarrier, proven, solver_ms = blocks.pair(
        cost * sender_power[:, None], interval, schedule.block_voxels, solve, weighted
    )
    if weighted is not None:
        combiner = blocks.combiners(weighted, subcarrier)
        in_use = combiner.any(axis=1, keepdims=True)
        cost = np.where(in_use, inversion_cost(combined(gains, combiner), noise_mw), cost)
    estimates = blocks.of_entries(carrier.helper_gains(interval, combiner), subcarrier)
    return Assignment(
        blocks, interval, subcarrier, combiner, cost, estimates.astype(complex), proven, solver_ms
    )


def costs(gains: NDArray, noise_mw: float) -> NDArray:
    """N0 / |h|^2 in mW, [B, K, M], for `gains` [B, N, K, M] if a sender had all N antennas."""
    length = gains[:, 0] if gains.shape[1] == 1 else np.linalg.norm(gains, axis=1)
    return inversion_cost(length, noise_mw)


def costs_ahead(carrier: Carrier, intervals: int) -> NDArray:
    """The ego's costs in the present interval, and with perfect CSI in so many intervals."""
    ahead = carrier.timeline.interval + np.arange(intervals if carrier.perfect else 1)
    return costs(carrier.ego_gains(ahead), carrier.drawn.noise_mw)
