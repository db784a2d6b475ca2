"""Over-the-air fusion: all senders transmit at once, and the air adds their features."""

from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray

from airfusion_perception.fusion.admission import refused_agents
from airfusion_perception.fusion.arrival import Arrival, Occasion, Schedule
from airfusion_perception.fusion.link import LinkReport, Radio, Voxels
from airfusion_perception.fusion.plan import block_intervals, make_plan
from airfusion_perception.fusion.pooling import Pooling, norm_for
from airfusion_perception.fusion.statistics import FeatureStatistics
from airfusion_perception.fusion.superposition import (
    air_error,
    demodulate,
    feature_snr,
    modulate,
    send_symbols,
)
from airfusion_perception.radio import control
from airfusion_perception.radio.channel import from_db
from airfusion_perception.radio.impairments import impair


def send_over_air(
    offered: Voxels,
    radio: Radio,
    pooling: Pooling,
    statistics: FeatureStatistics,
    occasion: Occasion,
) -> Arrival:
    link, naive, width = radio.link, radio.scheme == "naive", offered.values.shape[1]
    cell = occasion.unwaived(radio, offered.cell)
    interval = block_intervals(len(cell), width, radio)
    drawn = radio.channel.draw(occasion.seed, occasion.site, interval[-1] + 1)
    state, residual = impair(radio.channel, drawn, occasion.seed)
    cost = state.cost()

    sent = offered
    refused: tuple[int, ...] = ()
    if link.admission and not naive:  # naive AirComp has no feedback to decide on
        refused = refused_agents(_sparsity(offered, cell), cost, radio)
    if refused:
        sent = offered.take(~np.isin(offered.agent, refused))
        cell = np.unique(sent.cell)
        interval = block_intervals(len(cell), width, radio)
    senders = np.unique(sent.agent)
    if pooling.name == "max":
        snr = from_db(radio.power_dbm) * state.path_gain[senders].min() / state.noise_mw
        pooling = replace(pooling, norm=link.max_norm or norm_for(snr / radio.block_voxels))

    shares = pooling.before(sent)
    slot = np.searchsorted(cell, sent.cell)
    total = pooling.combine(shares, sent.on_device(slot), len(cell))
    sparsity = _sparsity(sent, cell)
    if naive:
        sparsity[senders] = True
    mu, sigma = statistics.mu_sigma(pooling.transform)
    if residual is None and link.power_control == "nominal" and not link.symbol_level:
        shares = shares[:0]  # nothing then depends on the single symbols
    elif naive:  # every sender transmits on every voxel, with a zero where it sees nothing
        row = sent.on_device(np.searchsorted(senders, sent.agent) * len(cell) + slot)
        shares = shares.new_zeros(len(senders) * len(cell), width).index_copy(0, row, shares)
    normalised = (shares - mu) / sigma
    plan = make_plan(sparsity, interval, state, radio, _energy(normalised, radio))

    agent, voxel = np.nonzero(sparsity)
    if residual is not None:
        residual = residual[interval[plan.block[voxel]], agent, plan.subcarrier[voxel]]
    if link.symbol_level:
        symbols = modulate(normalised.detach(), link.iq).cpu().numpy()
        received, _ = send_symbols(symbols, sparsity, plan, state, residual, occasion.seed)
        summed = demodulate(torch.as_tensor(received), link.iq, width).to(total)
        total = sigma * summed + mu * sent.on_device(sparsity.sum(axis=0))[:, None].to(total)
    else:
        total = total + sigma * air_error(normalised, voxel, residual, plan, link.iq, occasion.seed)
    snr = feature_snr(plan, link.iq)
    if not snr.all():  # a dead subcarrier silences its block
        total = total * sent.on_device(snr > 0)[:, None]

    heard = np.unique(offered.agent)
    feedback = 0 if naive else control.feedback_bits(offered.agent, offered.cell)
    report = LinkReport(
        airtime_ms=radio.airtime_ms(len(interval) * radio.block_symbols(width)),
        control_ms=radio.control_ms(
            feedback + plan.control_bits, control.pilot_symbols(len(heard), interval[-1] + 1)
        ),
        cells_sent=cell,
        left_out=refused,
        snr=plan.snr,
        proven=plan.proven if radio.scheme == "optimal" else np.empty(0),
        solver_ms=plan.solver_ms,
    )
    return Arrival(sent, pooling, cell, total, snr, report, Schedule(plan, sparsity, cost))


def _sparsity(voxels: Voxels, cell: NDArray) -> NDArray:
    sparsity = np.zeros((voxels.agents, len(cell)), bool)
    sparsity[voxels.agent, np.searchsorted(cell, voxels.cell)] = True
    return sparsity


def _energy(normalised: torch.Tensor, radio: Radio) -> NDArray | None:
    """|x|^2 as power control knows it: of every symbol, as each row's mean, or not at all."""
    if radio.link.power_control == "nominal":
        return None
    features = normalised.detach()
    if radio.link.power_control == "peak":
        energy = modulate(features, radio.link.iq).abs().square()
    else:
        real_parts = radio.block_symbols(features.shape[1]) * (2 if radio.link.iq else 1)
        energy = features.square().sum(dim=1, keepdim=True) / real_parts
    # A diverged model has to reach the loss, which reports it, and not trip the solver.
    return np.nan_to_num(energy.cpu().numpy().astype(np.float64), nan=1.0, posinf=1e300)
