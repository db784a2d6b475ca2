"""The ego's schedule for a frame: each voxel's block and subcarrier, and each block's SNR."""

import time
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.fusion.link import Radio
from airfusion_perception.radio import control
from airfusion_perception.radio.channel import ChannelState, from_db
from airfusion_perception.solver import solve
from airfusion_perception.solver.power import common_snr


@dataclass(frozen=True)
class Plan:
    block: NDArray  # [V]
    subcarrier: NDArray  # [V]
    interval: NDArray  # [B], the coherence interval of each block
    snr: NDArray  # [B], gamma
    proven: NDArray  # [B]
    control_bits: int
    solver_ms: float


def block_intervals(voxels: int, features: int, radio: Radio) -> NDArray:
    """The coherence interval of each block. No block is split between two channel draws."""
    per_interval = max(radio.channel.coherence_symbols // radio.block_symbols(features), 1)
    return np.arange(-(-voxels // radio.block_voxels)) // per_interval


def homogeneous_subsets(sparsity: NDArray) -> tuple[NDArray, NDArray]:
    """The distinct columns of `sparsity` as rows [Q, K], and each voxel's subset [V]."""
    order = np.lexsort(sparsity)
    columns = sparsity.T[order]
    starts = np.r_[True, (columns[1:] != columns[:-1]).any(axis=1)]
    subset = np.empty(len(order), int)
    subset[order] = starts.cumsum() - 1
    return columns[starts], subset


def cut_blocks(subset: NDArray, block_voxels: int, dealt: bool) -> tuple[NDArray, NDArray]:
    """Each voxel's block, and its place there.

    Neighbours share a pattern, so raster order leaves the pairing little to choose. Dealing the
    voxels round the blocks, one subset after the other, gives every block the same mix.
    """
    voxels = len(subset)
    if not dealt:
        return np.divmod(np.arange(voxels), block_voxels)
    turn = np.empty(voxels, int)
    turn[np.argsort(subset, kind="stable")] = np.arange(voxels)
    place, block = np.divmod(turn, -(-voxels // block_voxels))
    return block, place


def make_plan(
    sparsity: NDArray, interval: NDArray, state: ChannelState, radio: Radio, energy: NDArray | None
) -> Plan:
    """VoCa-PPA for all blocks of a frame.

    Args:
        sparsity: bool [K, V], who transmits on which voxel.
        interval: [B], from `block_intervals`.
        energy: [N, S], |x|^2 of each symbol of each true entry of `sparsity`, in row order.
            With None every symbol is taken to have unit power, as in the paper.
    """
    link, agents, blocks = radio.link, len(sparsity), len(interval)
    patterns, subset = homogeneous_subsets(sparsity)
    block, place = cut_blocks(subset, radio.block_voxels, link.dealt_blocks)
    blocked = np.zeros((blocks, agents, radio.block_voxels), bool)
    blocked[block, :, place] = sparsity.T
    cost = weighted = state.cost()[interval]
    agent, voxel = np.nonzero(sparsity)
    if energy is not None:
        variance = np.bincount(agent, energy.mean(axis=1), agents) / sparsity.sum(axis=1).clip(1)
        weighted = cost * variance.clip(1e-30)[:, None]
    in_order = radio.scheme in ("naive", "vanilla")
    method = link.rule if link.rule and radio.scheme == "custom" else radio.scheme
    started = time.perf_counter()
    pairing = solve(
        blocked, weighted, "vanilla" if in_order else method, node_budget=link.node_budget
    )
    solver_ms = 1e3 * (time.perf_counter() - started)

    # Lemma 2: the voxels of a subset can take its subcarriers in any order. In ascending order,
    # the broadcast only has to say which subset each subcarrier serves.
    group = block * len(patterns) + subset
    subcarrier = pairing.subcarrier[block, place]
    subcarrier[np.argsort(group, kind="stable")] = subcarrier[np.lexsort((subcarrier, group))]

    load, numbers = pairing.objective, blocks
    if energy is not None:
        row_cost = cost[block[voxel], agent, subcarrier[voxel], None]
        owner = block[voxel] * agents + agent
        spent = (row_cost * energy.clip(1e-30)).T
        loads = np.array([np.bincount(owner, symbol, blocks * agents) for symbol in spent])
        load = loads.max(axis=0).reshape(blocks, agents).max(axis=1)
        numbers += int(sparsity.any(axis=1).sum() + blocked.any(axis=2).sum())
    bits = numbers * control.NUMBER_BITS
    if radio.scheme != "naive":
        per_block = np.bincount(group, minlength=blocks * len(patterns)).reshape(blocks, -1)
        bits += control.pairing_bits(
            patterns, per_block, radio.channel.subcarriers, link.dealt_blocks, in_order
        )
    snr = common_snr(from_db(radio.power_dbm), load)
    return Plan(block, subcarrier, interval, snr, pairing.proven, bits, solver_ms)
