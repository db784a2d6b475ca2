"""VoCa-PPA as the agents can run it: from estimates of the channel, and reports of loads."""

from collections.abc import Callable
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.fusion.grant import Grant, Schedule
from airfusion_perception.fusion.medium import Medium
from airfusion_perception.fusion.superposition import Signal, feature_snr
from airfusion_perception.radio.carrier import combined
from airfusion_perception.radio.channel import inversion_cost
from airfusion_perception.solver import Pairing
from airfusion_perception.solver.power import common_snr

PowerControl = Literal["nominal", "variance", "peak"]
_HEADROOM = 1.25  # over a guessed load, since the features' power differs from symbol to symbol
_DEEP_FADE, _USUAL_FADE = 0.1, 0.5  # of a mean gain: for setting the SNR, and for judging it


def allocate(
    schedule: Schedule,
    signal: Signal | None,
    medium: Medium,
    pair: Callable[[NDArray, NDArray], Pairing],
    power_control: PowerControl,
) -> Grant:
    """The subcarriers and the SNR of each block. Nominal power control needs no `signal`.

    The ego pairs by its own estimates. Each sender works its load out from its own, and the
    heaviest sets the SNR of a run of blocks (Lemma 1). In slots a report would take too long,
    so there the ego guesses the loads.
    """

    def as_sent(level: NDArray, up: bool) -> NDArray:
        return schedule.code.round_level(level, up) if medium.control_on_air else level

    blocks, interval = schedule.blocks, schedule.interval
    cost, variance = medium.ego_costs(interval), np.ones(medium.agents)
    agent = np.nonzero(blocks.sparsity)[0]
    energy = np.ones((len(agent), 1))  # the paper takes every symbol to have unit power
    if signal and power_control != "nominal":
        energy = signal.energy(each_symbol=power_control == "peak")
        voxels = blocks.sparsity.sum(axis=1).clip(1)
        variance = np.bincount(agent, energy.mean(axis=1), medium.agents) / voxels
        variance = as_sent(variance.clip(1e-30), up=True)
    gains = weighted = combiner = None
    if medium.channel.antennas > 1:
        gains = medium.ego_gains(interval)
        weighted = gains / np.sqrt(variance)[:, None]
    subcarrier, proven, solver_ms = blocks.pair(
        cost * variance[:, None],
        interval,
        schedule.block_voxels,
        lambda sparsity, costs: schedule.pairing or pair(sparsity, costs),
        weighted,
    )
    if gains is not None and weighted is not None:
        combiner = blocks.combiners(weighted, subcarrier)
        in_use = combiner.any(axis=1, keepdims=True)
        cost = np.where(in_use, inversion_cost(combined(gains, combiner), 1), cost)

    if guessed := bool(medium.channel.slots):
        feared = medium.costs_when_sent(interval, cost, _DEEP_FADE)
        if power_control == "peak":  # a list then ends with the power of its dearest symbol
            sums = np.max([np.bincount(agent, symbol, medium.agents) for symbol in energy.T], 0)
            variance = as_sent((sums / voxels).clip(1e-30), up=True)
        loads = _HEADROOM * blocks.loads(feared, subcarrier, variance[agent, None])
    else:
        reported = blocks.loads(medium.helper_costs(interval, combiner), subcarrier, energy)
        loads = as_sent(reported, up=True)
    firsts, run = blocks.runs(interval)
    heaviest = np.maximum.reduceat(loads.max(axis=1), firsts)[run]
    snr = as_sent(common_snr(medium.power_mw, heaviest), up=False)
    boost: NDArray | float = 1.0
    if schedule.pairing and snr.all():
        own_load = loads.max(axis=0)[blocks.sparsity.argmax(axis=0)]
        boost = medium.power_mw / own_load / snr[blocks.block]
    where = blocks.sparsity, blocks.block, subcarrier, interval
    return Grant(*where, snr, cost, proven, solver_ms, combiner, guessed, boost)


def expected_snr(grant: Grant, medium: Medium, iq: bool) -> NDArray:
    """What the ego expects of one sender's feature on each voxel [V], with the senders' errors."""
    error = medium.inversion_error(grant.interval)[grant.block]
    if grant.capped or grant.combiner is not None:  # the gains may be far from their mean
        cost = grant.cost
        cost = medium.costs_when_sent(grant.interval, cost, _USUAL_FADE) if grant.capped else cost
        depth = cost[grant.block, :, grant.subcarrier].clip(max=1e100) * medium.mean_snr
        # A strong gain is no help against ageing, since it turns as fast as any other.
        error = error * (depth / medium.power_mw).clip(min=float(grant.capped))
    error = error + medium.transmitter_error(len(grant.snr))[grant.block, None]
    return 1 / (1 / feature_snr(grant, iq).clip(1e-30) + (error * grant.sparsity.T).sum(axis=1))
