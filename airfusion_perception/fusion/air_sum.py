"""What the air makes of the senders' symbols. Only here do they meet the true channel."""

import numpy as np
import torch
from numpy.typing import NDArray

from airfusion_perception.fusion.grant import Grant
from airfusion_perception.fusion.superposition import (
    Signal,
    air_error,
    block_symbols,
    demodulate,
    send_symbols,
)
from airfusion_perception.radio import transmitter
from airfusion_perception.radio.carrier import Carrier
from airfusion_perception.radio.channel import inversion_cost


def air_sum(
    carrier: Carrier, signal: Signal, grant: Grant, symbol_level: bool
) -> tuple[torch.Tensor, NDArray]:
    """See `Medium.add_symbols`. The gains have a last axis of 1, or of a block's S symbols."""
    drawn, channel, width = carrier.drawn, carrier.channel, signal.rows.shape[1]
    agent, voxel = np.nonzero(grant.sparsity)
    block = grant.block[voxel]
    acting, estimate, true = _gains(carrier, grant)

    def radiated(energy: NDArray) -> NDArray:
        """Each sender's power in each block [B, K, T], for symbols of `energy` [entries, T]."""
        cost = np.where(estimate == 0, 0, inversion_cost(estimate, drawn.noise_mw))
        each = grant.voxel_snr[voxel, None] * cost * energy
        sender, shape = block * carrier.agents + agent, (len(grant.snr), carrier.agents)
        sums = [np.bincount(sender, symbol, shape[0] * shape[1]) for symbol in each.T]
        return np.stack(sums, axis=-1).reshape(*shape, -1)

    energy = power = signal.energy(each_symbol=False)
    if grant.capped:
        energy = signal.energy(each_symbol=True)
        estimate = estimate * np.sqrt(radiated(energy) / carrier.power_mw).clip(1)[block, agent]

    exact = signal.summed(grant)

    def as_features(symbols: NDArray) -> torch.Tensor:
        return demodulate(torch.as_tensor(symbols, device=exact.device), signal.iq, width).to(exact)

    if symbol_level:
        symbols, power_mw = send_symbols(signal, grant, estimate, true, drawn.noise_mw, drawn.seed)
        error = as_features(symbols) - exact
    else:
        ideal = np.array_equal(true, estimate)
        error = air_error(signal, grant, None if ideal else _over(true, estimate), drawn.seed)
        power_mw = radiated(energy)
    if channel.peak_limit_db is not None or channel.frequency_offset_hz:
        error = error + as_features(_distortion(carrier, signal, grant, estimate, acting))
    _book_energy(carrier, power_mw, block_symbols(width, signal.iq))

    def block_mean(values: NDArray, block: NDArray) -> NDArray:
        sums, counts = (np.bincount(block, w, len(grant.snr)) for w in (values, None))
        return sums / counts.clip(1)

    squares = error.detach().double().square().mean(dim=1).cpu().numpy()
    # With one real feature to a symbol, half of the noise is thrown away with Q.
    noise = block_mean(squares, grant.block) * (1 if signal.iq else 2)
    wanted = block_mean(power[signal.entry, 0], block[signal.entry])
    measured = np.where(grant.snr > 0, wanted / noise.clip(1e-300), 0)
    return exact + error, measured[wanted > 0]


def residuals(carrier: Carrier, grant: Grant) -> NDArray:
    """The true gain of each entry over the one that its sender inverts, [entries, 1 or S]."""
    _, estimate, true = _gains(carrier, grant)
    return _over(true, estimate)


def _gains(carrier: Carrier, grant: Grant) -> tuple[NDArray, NDArray, NDArray]:
    """The gains that act [B, K, M, T], and each entry's estimated and true one [entries, T]."""
    agent, voxel = np.nonzero(grant.sparsity)
    entries = grant.block[voxel], agent, grant.subcarrier[voxel]
    acting = carrier.acting_gains(grant.interval, grant.combiner)
    if carrier.channel.frequency_offset_hz:
        acting = acting * _drift(carrier, len(acting))
    estimate = carrier.helper_gains(grant.interval, grant.combiner)[entries]
    return acting, estimate.astype(complex, copy=False), acting[entries].astype(complex, copy=False)


def _over(true: NDArray, estimate: NDArray) -> NDArray:
    dead = estimate == 0
    return np.where(dead, 0, true / np.where(dead, 1, estimate))


def _book_energy(carrier: Carrier, power_mw: NDArray, symbols: int) -> None:
    blocks = carrier.reserved[-len(power_mw) :]
    if carrier.channel.slots:  # a slot's first symbol is sent twice
        for block, each_symbol in zip(blocks, power_mw, strict=True):
            for booked, power in zip(block.booked, each_symbol.T, strict=True):
                booked.energy[:] += power * booked.symbols
    else:
        for block, total in zip(blocks, power_mw.mean(axis=2) * symbols, strict=True):
            block.booked[0].energy[:] += total


def _drift(carrier: Carrier, blocks: int) -> NDArray:
    """How far each sender's frequency offset has turned it since its pilots, [B, K, 1, S]."""
    channel = carrier.channel
    ages = np.array([block.time - block.sounded for block in carrier.reserved[-blocks:]])
    offsets_khz = transmitter.offsets_khz(channel, carrier.drawn.seed, carrier.agents)
    cycles = offsets_khz[:, None, None] * ages[:, None, None] / channel.symbols_per_ms
    return np.exp(2j * np.pi * cycles)


def _distortion(
    carrier: Carrier, signal: Signal, grant: Grant, estimate: NDArray, acting: NDArray
) -> NDArray:
    """What clipping and the leak between subcarriers add to each voxel's sum, [V, S].

    Both spread over the whole band, so a sender also disturbs the voxels that it does not occupy.
    """
    channel, (agent, voxel) = carrier.channel, np.nonzero(grant.sparsity)
    gain = np.sqrt(np.broadcast_to(grant.boost, grant.block.shape))[:, None]
    precoded = gain[voxel] * signal.symbols() / np.where(estimate == 0, np.inf, estimate)
    offsets_khz = transmitter.offsets_khz(channel, carrier.drawn.seed, carrier.agents)
    distortion = np.zeros((len(grant.block), precoded.shape[1]), complex)
    for b, gains in enumerate(acting.swapaxes(2, 3)):
        here = grant.block == b
        rows = here[voxel]
        meant = np.zeros((carrier.agents, precoded.shape[1], channel.subcarriers), complex)
        meant[agent[rows], :, grant.subcarrier[voxel[rows]]] = precoded[rows]
        limit_db = channel.peak_limit_db
        arrived = gains * (meant if limit_db is None else transmitter.clipped(meant, limit_db))
        if channel.frequency_offset_hz:
            arrived = transmitter.leaked(arrived, offsets_khz / channel.spacing_khz)
        distortion[here] = (arrived - gains * meant).sum(axis=0).T[grant.subcarrier[here]]
    return distortion / gain
