"""AirComp in two parts, for training: each frame is planned, and one pass adds a batch up.

Given the voxels' places and priorities, the lists, the grant and the pilots do not depend on the
features. Neither does the pairing, once it takes all senders to be equally loud. Each block's
SNR still follows from the features' real power, as in `AirComp.exchange`, but is not rounded.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import NDArray

from airfusion_perception.common.seeds import Seed
from airfusion_perception.fusion.agents import Agents
from airfusion_perception.fusion.allocation import allocate, expected_snr
from airfusion_perception.fusion.link import Radio
from airfusion_perception.fusion.medium import Medium, residual_gains
from airfusion_perception.fusion.pooling import Pooling, PoolingName
from airfusion_perception.fusion.received import ReceivedFeatures
from airfusion_perception.fusion.scheme import Scheme
from airfusion_perception.fusion.schemes.airfusion import Greedy, Optimal, Refined, Vanilla
from airfusion_perception.fusion.statistics import FeatureStatistics
from airfusion_perception.fusion.voxels import Voxels

_PLANNED_SCHEMES = (Vanilla, Greedy, Refined, Optimal)


@dataclass(frozen=True)
class PlannedSum:
    """How S of a frame's rows will cross the air, on V voxels in B blocks."""

    row: NDArray  # [S], ascending
    voxel: NDArray  # [S]
    load: NDArray  # [S], the share of its sender's power that a symbol takes at an SNR of 1
    residual: NDArray  # complex [S], the true gain over the one that the sender inverts
    cell: NDArray  # [V]
    block: NDArray  # [V]
    run: NDArray  # [B], blocks of one run share their SNR
    error: NDArray  # [V], the power of the error that the ego expects of the residuals
    agents: int  # the ego and the helpers that it did not refuse
    pooling: Pooling
    iq: bool
    nominal: bool  # whether senders take their symbols to have unit power


def can_plan(radio: Radio, pooling: PoolingName, scored: bool) -> bool:
    """Whether a link can do without the features, for a model that has this `pooling`."""
    scheme, channel, limits = radio.protocol, radio.channel, radio.medium_settings(scored)
    return (
        isinstance(scheme, _PLANNED_SCHEMES)
        and type(scheme) in _PLANNED_SCHEMES
        and (scheme.pooling or pooling) in ("mean", "count_mean")
        and scheme.power_control != "peak"
        and scheme.snr_aware
        # Under a limit, the strongest features go first where there are no scores.
        and (scored or (limits.deadline_ms, limits.airtime_budget_ms) == (None, None))
        and not (channel.slots or channel.frequency_offset_hz or channel.peak_limit_db is not None)
    )


def plan_sum(scheme: Scheme, agents: Agents, medium: Medium) -> PlannedSum | None:
    """The plan of a link that `can_plan`. Of the voxels' values, only the width is read.

    Returns None if a dead subcarrier silences a block, which `add_planned` cannot follow.
    """
    assert isinstance(scheme, _PLANNED_SCHEMES)
    alike = scheme.exact_pooling(agents), scheme.iq, scheme.power_control == "nominal"
    if not (schedule := scheme.make_schedule(scheme.offer(agents), agents, medium)):
        kinds = int, int, np.float32, np.complex64, int, int, int, float
        row, voxel, load, residual, cell, block, run, error = (np.zeros(0, k) for k in kinds)
        count = scheme.agents_pooled(agents, ())
        return PlannedSum(row, voxel, load, residual, cell, block, run, error, count, *alike)
    grant = allocate(schedule, None, medium, scheme.pair, "nominal")
    if not grant.snr.all():
        return None
    agent, voxel = np.nonzero(grant.sparsity)
    costs = medium.helper_costs(grant.interval, grant.combiner)
    cost = costs[grant.block[voxel], agent, grant.subcarrier[voxel]]
    voxels, sent = agents.voxels, schedule.sent
    noiseless = replace(grant, snr=np.full(len(grant.snr), np.inf))
    with np.errstate(divide="ignore"):
        error = 1 / expected_snr(noiseless, medium, scheme.iq)
    block, run = grant.block, schedule.blocks.runs(grant.interval)[1]
    if schedule.pairing:  # each sender's part of the blocks is a run, with an SNR of its own
        block = block * medium.agents + grant.sparsity.argmax(axis=0)
        run = np.tile(np.arange(medium.agents), len(run))
    return PlannedSum(
        np.searchsorted(*(v.agent * agents.grid_cells + v.cell for v in (voxels, sent))),
        voxel,
        (cost / medium.power_mw).astype(np.float32),
        residual_gains(medium, grant)[:, 0].astype(np.complex64),
        schedule.cell,
        block,
        run,
        error,
        scheme.agents_pooled(agents, sent.senders()),
        *alike,
    )


def add_planned(
    plans: Sequence[PlannedSum], frames: Sequence[Voxels], statistics: FeatureStatistics, seed: Seed
) -> list[ReceivedFeatures]:
    """What each frame's ego receives. All frames have the same `link` settings.

    The features stay on their device. Only the blocks' SNRs come back to the host, in one copy.
    """
    iq, first, agents = plans[0].iq, frames[0], max(frame.agents for frame in frames)
    sizes = [len(plan.cell) for plan in plans]
    blocks = [len(plan.run) for plan in plans]
    voxel = _joined([plan.voxel for plan in plans], sizes)
    block = _joined([plan.block for plan in plans], blocks)
    run = _joined([plan.run for plan in plans], blocks)
    pairs = list(zip(plans, frames, strict=True))
    sender = block[voxel] * agents + np.concatenate([f.agent[p.row] for p, f in pairs])
    load, residual = (
        first.on_device(np.concatenate(parts))
        for parts in ([plan.load for plan in plans], [plan.residual for plan in plans])
    )
    mu, sigma = (moment.to(first.values) for moment in statistics.mu_sigma("linear"))
    rows = torch.cat([f.values.index_select(0, f.on_device(p.row)) for p, f in pairs]).sub_(mu)
    width = rows.shape[1]
    rows = F.pad(rows, (0, 1)) if iq and width % 2 else rows

    if not plans[0].nominal:
        load = load * torch.linalg.vector_norm(rows.detach(), dim=1).div(sigma).square_()
        load /= rows.shape[1]
    loads = load.new_zeros(sum(blocks) * agents).index_add_(0, first.on_device(sender), load)
    # Lemma 1: the heaviest load sets a run's SNR. A real symbol meets half of the noise.
    heaviest = loads.view(sum(blocks), agents).amax(dim=1) / (1 if iq else 2)
    noise_power = torch.zeros_like(heaviest).scatter_reduce_(
        0, first.on_device(run), heaviest, "amax"
    )

    if iq:
        turned = torch.view_as_complex(rows.unflatten(1, (-1, 2))) * residual[:, None]
        arriving = torch.view_as_real(turned).flatten(1)[:, :width]
    else:
        arriving = rows * residual.real[:, None]
    count = np.bincount(voxel)
    generator = torch.Generator(rows.device).manual_seed(seed.child("noise").integer())
    total = rows.new_empty(len(count), width).normal_(generator=generator)
    total *= sigma * noise_power.sqrt()[first.on_device(run[block]), None]
    total += mu * first.on_device(count[:, None])
    total = total.index_add_(0, first.on_device(voxel), arriving)

    ends = np.cumsum(sizes)[:-1]
    noises, counts = np.split(noise_power.cpu().numpy()[run[block]], ends), np.split(count, ends)
    received = []
    for (plan, frame), sums, senders, noise in zip(
        pairs, total.split(sizes), counts, noises, strict=True
    ):
        own = frame.agent == 0
        own[plan.row] = False
        snr = 1 / (noise + plan.error).clip(1e-30)
        arrived = plan.cell, sums, senders, snr, plan.pooling, plan.agents
        received.append(ReceivedFeatures(frame.take(own), *arrived).with_cells_joined())
    return received


def _joined(indices: Sequence[NDArray], sizes: Sequence[int]) -> NDArray:
    """Indices into several arrays of these `sizes`, as indices into their concatenation."""
    starts = np.cumsum(sizes) - sizes
    return np.concatenate([index + start for index, start in zip(indices, starts, strict=True)])
