"""The symbol-level definition of the over-the-air sum: y = sum over k of h[k] x[k], plus noise."""

import numpy as np
import torch
from numpy.typing import NDArray

from airfusion_perception.radio import transmitter
from airfusion_perception.radio.channels.base import from_db
from airfusion_perception.radio.channels.drawn import DrawnChannel

_OVERSAMPLING = 4  # the waveform's peaks lie between its samples


def superposition(
    x: torch.Tensor, gains: NDArray, noise: NDArray, drawn: DrawnChannel
) -> torch.Tensor:
    """What the ego receives when all agents transmit at once. It is differentiable in `x`.

    Args:
        x: complex [K, T, M], each agent's symbols in sqrt(mW).
        gains: complex [N, K, T, M], the true gains. T may be 1 if they do not change.
        noise: complex [N, T, M], in sqrt(mW).
        drawn: gives the transmitters' peak limit and carrier frequency offsets.

    Returns:
        complex [N, T, M], the symbols at the ego's N antennas.
    """
    channel = drawn.channel
    if channel.peak_limit_db is not None:
        x = clipped(x, channel.peak_limit_db)
    arriving = _like(x, gains) * x
    if channel.frequency_offset_hz:
        offsets_khz = transmitter.offsets_khz(channel, drawn.seed, len(x))
        arriving = leaked(arriving, offsets_khz / channel.spacing_khz)
    return arriving.sum(dim=1) + _like(x, noise)


def clipped(symbols: torch.Tensor, limit_db: float) -> torch.Tensor:
    """OFDM symbols [K, T, M] clipped at `limit_db` above each sender's mean power."""
    subcarriers = symbols.shape[-1]
    wave = torch.fft.ifft(symbols, _OVERSAMPLING * subcarriers)
    power = wave.real.square() + wave.imag.square()
    mean = power.mean(dim=(1, 2), keepdim=True)
    peaks = power / (from_db(limit_db) * torch.where(mean > 0, mean, 1))
    return torch.fft.fft(wave * peaks.clamp(min=1).rsqrt())[..., :subcarriers]


def leaked(symbols: torch.Tensor, offsets: NDArray) -> torch.Tensor:
    """OFDM symbols [..., K, T, M] with the inter-carrier interference of frequency `offsets` [K].

    The offsets are in subcarrier spacings. The phase drift between symbols is not included.
    """
    subcarriers = symbols.shape[-1]
    samples = _OVERSAMPLING * subcarriers
    time = (np.arange(samples) + 0.5) / samples - 0.5
    turn = _like(symbols, np.exp(2j * np.pi * offsets[:, None, None] * time))
    return torch.fft.fft(torch.fft.ifft(symbols, samples) * turn)[..., :subcarriers]


def _like(tensor: torch.Tensor, array: NDArray) -> torch.Tensor:
    return torch.tensor(array, dtype=tensor.dtype, device=tensor.device)
