"""Superposition: the granted symbols meet the true channel, and the air adds them up.

`radio.air.superposition` defines the sum symbol by symbol. `fast_sum` gives the same result in
closed form, and both evaluation and training use it.
"""

import numpy as np
import torch
from numpy.typing import NDArray

from airfusion_perception.common.seeds import Seed
from airfusion_perception.protocol.grant import Grant
from airfusion_perception.protocol.pairing import Assignment
from airfusion_perception.protocol.signal import (
    Signal,
    block_symbols,
    demodulate,
    noise_share,
    times_gain,
)
from airfusion_perception.radio.air import superposition
from airfusion_perception.radio.channels.base import complex_normal
from airfusion_perception.radio.links.carrier import Carrier


def superpose(signal: Signal, grant: Grant, carrier: Carrier, symbol_level: bool) -> torch.Tensor:
    """The sum of the normalised features on each voxel [V, L], as the ego receives it.

    The blocks' time is already in the ledger. This function adds their energy.
    """
    assignment, power, channel = grant.assignment, grant.power, carrier.channel
    stretches = carrier.reserved[-len(power.radiated_mw) :]
    for stretch, power_mw in zip(stretches, power.radiated_mw, strict=True):
        carrier.book_energy(stretch, power_mw)
    if symbol_level:
        return _symbol_sum(signal, grant, carrier, carrier.drawn.noise_mw)

    voxel, gain = assignment.blocks.entry_voxel, power.alignment * csi_mismatch(assignment, carrier)
    summed = fast_sum(signal, voxel, gain, power.voxel_snr, carrier.drawn.seed)
    if channel.peak_limit_db is None and not channel.frequency_offset_hz:
        return summed
    # Clipping and inter-carrier interference have no closed form.
    with torch.no_grad():
        linear = _add_entries(torch.zeros_like(summed), signal, voxel, gain)
        distortion = _symbol_sum(signal, grant, carrier, noise_mw=0) - linear
    return summed + distortion


def fast_sum(
    signal: Signal, voxel: NDArray, gain: NDArray, snr: NDArray, seed: Seed
) -> torch.Tensor:
    """The closed form of the received sums [V, L]: sum of gain * x, plus Gaussian noise.

    Args:
        signal: the normalised features x. The result is differentiable in them.
        voxel: [entries], the voxel on which each entry is sent.
        gain: complex [entries, S or 1], the product of the precoder, the true channel and the
            ego's scaling. It is 1 for exact channel inversion.
        snr: [V], gamma on each voxel.
        seed: of the noise.
    """
    rows = signal.rows
    deviation = np.sqrt(noise_share(signal.iq) / np.where(snr > 0, snr, np.inf))
    generator = torch.Generator(rows.device).manual_seed(seed.child("noise").integer())
    shape = len(snr), rows.shape[1]
    noise = torch.randn(shape, generator=generator, dtype=torch.float32, device=rows.device).to(
        rows
    )
    noise *= torch.as_tensor(deviation[:, None], dtype=rows.dtype, device=rows.device)
    return _add_entries(noise, signal, voxel, None if np.abs(gain - 1).max() < 1e-12 else gain)


def csi_mismatch(assignment: Assignment, carrier: Carrier) -> NDArray:
    """Each entry's true gain over its sender's estimate, complex [entries, S or 1].

    It uses the true channel gains, so no decision of an agent may depend on it.
    """
    estimate = assignment.helper_estimates
    true = assignment.of_entries(_true_gains(assignment, carrier)).astype(complex, copy=False)
    return true / np.where(estimate == 0, np.inf, estimate)


def measured_snr(signal: Signal, grant: Grant, summed: torch.Tensor, energy: NDArray) -> NDArray:
    """For the metrics: a sender's feature power divided by the total error power in each block [B].

    It is scaled to be comparable with gamma. `energy` [entries, S or 1] is |x|^2.
    """
    blocks, snr = grant.assignment.blocks, grant.power.planned_snr
    with torch.no_grad():
        negative_error = _add_entries(-summed, signal, blocks.entry_voxel, None)
        squares = negative_error.double().square().mean(dim=1).cpu().numpy()

    def block_mean(values: NDArray, block: NDArray) -> NDArray:
        return np.bincount(block, values, len(snr)) / np.bincount(block, None, len(snr)).clip(1)

    error = block_mean(squares, blocks.block) / noise_share(signal.iq)
    row_block = blocks.block[blocks.entry_voxel[signal.entry]]
    wanted = block_mean(energy[signal.entry].mean(axis=1), row_block)
    return np.where(snr > 0, wanted / error.clip(1e-300), 0)[wanted > 0]


def _add_entries(
    total: torch.Tensor, signal: Signal, voxel: NDArray, gain: NDArray | None
) -> torch.Tensor:
    """Add each entry's features, times its `gain`, to its voxel's row of `total`, in place."""
    rows = signal.rows if gain is None else times_gain(signal.rows, gain[signal.entry], signal.iq)
    total.index_add_(0, torch.as_tensor(voxel[signal.entry], device=total.device), rows)
    if signal.entries > len(signal.entry):
        # Entries without a row all send the same, so only their gains have to be added up.
        empty, gain = signal.row_of_entry() < 0, np.ones((len(voxel), 1)) if gain is None else gain
        sums = np.zeros((gain.shape[1], len(total)), complex)
        for of_symbol, each in zip(sums, gain[empty].astype(complex).T, strict=True):
            np.add.at(of_symbol, voxel[empty], each)
        total += times_gain(signal.empty_row, np.ascontiguousarray(sums.T), signal.iq)
    return total


def _symbol_sum(signal: Signal, grant: Grant, carrier: Carrier, noise_mw: float) -> torch.Tensor:
    """The sums [V, L] by the definition: precode, send each block's resource grid, scale back."""
    assignment, power, drawn = grant.assignment, grant.power, carrier.drawn
    blocks, subcarrier, device = assignment.blocks, assignment.subcarrier, signal.rows.device
    symbols = block_symbols(signal.rows.shape[1], signal.iq)

    scale = np.sqrt(drawn.noise_mw * power.voxel_snr)[:, None]  # the amplitude at the ego
    estimate = np.where(assignment.helper_estimates == 0, np.inf, assignment.helper_estimates)
    precoder = power.alignment * scale[blocks.entry_voxel] / estimate
    sent = signal.symbols() * torch.as_tensor(precoder, device=device)
    noise = np.sqrt(noise_mw) * complex_normal(drawn.seed.rng("noise"), (len(scale), symbols))

    entry_order, voxel_order = (
        np.argsort(block, kind="stable")
        for block in (blocks.block[blocks.entry_voxel], blocks.block)
    )
    entries_of = np.split(entry_order, np.bincount(blocks.block[blocks.entry_voxel]).cumsum()[:-1])
    voxels_of = np.split(voxel_order, np.bincount(blocks.block).cumsum()[:-1])
    sent_in = sent[entry_order].split(list(map(len, entries_of)))
    true_gains, received = _true_gains(assignment, carrier).swapaxes(2, 3), []
    for gains, own, entries, voxels in zip(true_gains, sent_in, entries_of, voxels_of, strict=True):
        x = sent.new_zeros(carrier.agents, symbols, carrier.channel.subcarriers)
        x[blocks.entry_agent[entries], :, subcarrier[blocks.entry_voxel[entries]]] = own
        z = np.zeros(x.shape[1:], complex)
        z[:, subcarrier[voxels]] = noise[voxels].T
        received.append(superposition(x, gains[None], z[None], drawn)[0].T[subcarrier[voxels]])
    y = torch.cat(received)[np.argsort(voxel_order)]
    y = y / torch.as_tensor(np.where(scale > 0, scale, 1e150), device=device)
    return demodulate(y, signal.iq, signal.rows.shape[1]).to(signal.rows)


def _true_gains(assignment: Assignment, carrier: Carrier) -> NDArray:
    """Complex [B, K, M, S or 1], behind the ego's combiners."""
    gains = carrier.acting_gains(assignment.interval, assignment.combiner)
    if not carrier.channel.frequency_offset_hz:
        return gains
    return gains * carrier.phase_drift(carrier.reserved[-len(gains) :])[:, :, None]
