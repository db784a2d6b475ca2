"""The sum that the air forms, written two ways: its closed form, and symbol by symbol.

Symbols x have unit variance. With I and Q, two features share one complex symbol and each has
half of its power. The noise on a subcarrier is CN(0, N0).
"""

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import NDArray

from airfusion_perception.common.seeds import Seed
from airfusion_perception.fusion.plan import Plan
from airfusion_perception.radio.channel import ChannelState, complex_normal


def modulate(features: torch.Tensor, iq: bool) -> torch.Tensor:
    """Normalised features [N, L] -> complex symbols [N, S]."""
    if not iq:
        return torch.complex(features, torch.zeros_like(features))
    even = F.pad(features, (0, features.shape[1] % 2))
    return torch.complex(even[:, 0::2], even[:, 1::2]) / 2**0.5


def demodulate(symbols: torch.Tensor, iq: bool, features: int) -> torch.Tensor:
    return torch.view_as_real(symbols).flatten(1)[:, :features] * 2**0.5 if iq else symbols.real


def feature_snr(plan: Plan, iq: bool) -> NDArray:
    """The SNR of one agent's feature on each voxel [V]. The real part has half of the noise."""
    return plan.snr[plan.block] * (1 if iq else 2)


def air_error(
    features: torch.Tensor,
    voxel: NDArray,
    residual: NDArray | None,
    plan: Plan,
    iq: bool,
    seed: Seed,
) -> torch.Tensor:
    """The received sum minus the true sum of normalised features [N, L], as [V, L].

    Channel inversion cancels the channel, which leaves Gaussian noise, and each row's symbols
    times its `residual` [N] gain less one. It is differentiable in `features`.
    """
    device, width = features.device, features.shape[1]
    snr = feature_snr(plan, iq)
    deviation = np.where(snr > 0, snr, np.inf) ** -0.5
    generator = torch.Generator(device).manual_seed(seed.child("noise").integer())
    error = torch.randn(len(snr), width, generator=generator, device=device).to(features.dtype)
    error *= torch.as_tensor(deviation[:, None], dtype=features.dtype, device=device)
    if residual is None:
        return error
    symbols = modulate(features, iq)
    skew = torch.as_tensor(residual[:, None] - 1, dtype=symbols.dtype, device=device)
    return error.index_add(
        0, torch.as_tensor(voxel, device=device), demodulate(symbols * skew, iq, width)
    )


def send_symbols(
    symbols: NDArray,
    sparsity: NDArray,
    plan: Plan,
    state: ChannelState,
    residual: NDArray | None,
    seed: Seed,
) -> tuple[NDArray, NDArray]:
    """The plain path: precode, multiply by h, add, add noise, scale back.

    Args:
        symbols: complex [N, S], a row for each true entry of `sparsity` [K, V].
        residual: [N], the true gain over the estimate in `state`.

    Returns:
        The estimated sum of symbols [V, S], and each agent's power in mW on each OFDM symbol
        of each block [B, K, S].
    """
    agent, voxel = np.nonzero(sparsity)
    block = plan.block[voxel]
    estimate = state.gains[plan.interval[block], agent, plan.subcarrier[voxel]]
    amplitude = np.sqrt(state.noise_mw * plan.snr[plan.block])
    precoder = amplitude[voxel] / np.where(estimate == 0, 1, estimate)
    sent = precoder[:, None] * symbols
    power_mw = np.zeros((len(plan.snr), len(sparsity), symbols.shape[1]))
    np.add.at(power_mw, (block, agent), np.abs(sent) ** 2)
    true = estimate if residual is None else estimate * residual
    received = np.sqrt(state.noise_mw) * complex_normal(
        seed.rng("noise"), (len(amplitude), symbols.shape[1])
    )
    np.add.at(received, voxel, true[:, None] * sent)
    return received / np.where(amplitude > 0, amplitude, np.inf)[:, None], power_mw
