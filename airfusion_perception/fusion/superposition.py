"""The sum that the air forms, written two ways: its closed form, and symbol by symbol.

With I and Q, two features share one complex symbol and each has half of its power. The noise on
a subcarrier is CN(0, N0).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import NDArray

from airfusion_perception.common.seeds import Seed
from airfusion_perception.fusion.grant import Grant
from airfusion_perception.radio.channel import complex_normal


def block_symbols(features: int, iq: bool) -> int:
    """The OFDM symbols that a block of voxels with so many features takes."""
    return -(-features // 2) if iq else features


def modulate(features: torch.Tensor, iq: bool) -> torch.Tensor:
    """Normalised features [N, L] -> complex symbols [N, S]."""
    if not iq:
        return torch.complex(features, torch.zeros_like(features))
    even = F.pad(features, (0, features.shape[1] % 2))
    return torch.complex(even[:, 0::2], even[:, 1::2]) / 2**0.5


def demodulate(symbols: torch.Tensor, iq: bool, features: int) -> torch.Tensor:
    return torch.view_as_real(symbols).flatten(1)[:, :features] * 2**0.5 if iq else symbols.real


def feature_snr(grant: Grant, iq: bool) -> NDArray:
    """The SNR of one sender's feature on each voxel [V]. The real part has half of the noise."""
    return grant.voxel_snr * (1 if iq else 2)


@dataclass(frozen=True)
class Signal:
    """The normalised features x = rows - offset that the senders put on the air.

    The *entries* are the true ones of the grant's sparsity [K, V], in row order. Under naive
    AirComp most have no row, and send -offset alone.
    """

    rows: torch.Tensor  # [N, L], features over sigma
    offset: torch.Tensor  # a scalar, mu over sigma
    entry: NDArray  # [N], the entry of each row
    entries: int
    iq: bool

    def energy(self, each_symbol: bool) -> NDArray:
        """|x|^2 of each entry: [entries, S], or its mean over the symbols as [entries, 1]."""
        return self._symbol_energy if each_symbol else self._mean_energy

    @cached_property
    def _symbol_energy(self) -> NDArray:
        return self._energy_of_entries(modulate(self._x(), self.iq).abs().square())

    @cached_property
    def _mean_energy(self) -> NDArray:
        real_parts = block_symbols(self.rows.shape[1], self.iq) * (2 if self.iq else 1)
        return self._energy_of_entries(self._x().square_().sum(dim=1, keepdim=True) / real_parts)

    def symbols(self) -> NDArray:
        """Every entry's complex symbols, [entries, S]."""
        return modulate(self._x(), self.iq).cpu().numpy()[self._row_of_entry()]

    def summed(self, grant: Grant, gain: NDArray | None = None) -> torch.Tensor:
        """The sum of x on each voxel [V, L], with each entry's symbols times its complex `gain`.

        That is [entries, 1], or [entries, S] if it changes from symbol to symbol.
        """
        voxel, device = np.nonzero(grant.sparsity)[1], self.rows.device
        slot, width = torch.as_tensor(voxel[self.entry], device=device), self.rows.shape[1]
        if gain is None:
            senders = torch.as_tensor(grant.sparsity.sum(axis=0)[:, None], device=device).to(
                self.rows
            )
            return (-self.offset * senders).repeat(1, width).index_add_(0, slot, self.rows)
        per_voxel = np.zeros((len(grant.block), gain.shape[1]), complex)
        for total_gain, each in zip(per_voxel.T, gain.T, strict=True):
            np.add.at(total_gain, voxel, each)
        total, rows = (
            demodulate(x * torch.as_tensor(g, dtype=x.dtype, device=device), self.iq, width)
            for x, g in (
                (modulate(-self.offset * self.rows.new_ones(1, width), self.iq), per_voxel),
                (modulate(self.rows, self.iq), gain[self.entry]),
            )
        )
        return total.index_add(0, slot, rows)

    def _x(self) -> torch.Tensor:
        """[N + 1, L] without a gradient. The last row serves the entries that have none."""
        return F.pad(self.rows.detach(), (0, 0, 0, 1)).sub_(self.offset)

    def _energy_of_entries(self, energy: torch.Tensor) -> NDArray:
        # A diverged model has to reach the loss, which reports it, and not trip the solver.
        table = energy.cpu().double().nan_to_num(nan=1.0, posinf=1e300).numpy()
        return table[self._row_of_entry()]

    def _row_of_entry(self) -> NDArray:
        row = np.full(self.entries, -1)
        row[self.entry] = np.arange(len(self.entry))
        return row


def air_error(signal: Signal, grant: Grant, residual: NDArray | None, seed: Seed) -> torch.Tensor:
    """The closed form of the received sum minus the true one, [V, L].

    Channel inversion cancels the channel. That leaves Gaussian noise, and each entry's symbols
    times its `residual` less one, where the residual is the true gain over the inverted one. It
    is differentiable in the signal.
    """
    rows, snr = signal.rows, feature_snr(grant, signal.iq)
    deviation = np.where(snr > 0, snr, np.inf) ** -0.5
    generator = torch.Generator(rows.device).manual_seed(seed.child("noise").integer())
    noise = torch.randn(len(snr), rows.shape[1], generator=generator, device=rows.device).to(rows)
    noise *= torch.as_tensor(deviation[:, None], dtype=rows.dtype, device=rows.device)
    return noise if residual is None else noise + signal.summed(grant, residual - 1)


def send_symbols(
    signal: Signal, grant: Grant, estimate: NDArray, true: NDArray, noise_mw: float, seed: Seed
) -> tuple[NDArray, NDArray]:
    """The plain path: precode, multiply by h, add, add noise, scale back.

    Args:
        estimate, true: complex [entries, 1 or S], the gain that is inverted and the one that acts.

    Returns:
        The estimated sum of symbols [V, S], and each agent's power in mW on each OFDM symbol
        of each block [B, K, S].
    """
    agent, voxel = np.nonzero(grant.sparsity)
    amplitude = np.sqrt(noise_mw * grant.voxel_snr)
    precoder = amplitude[voxel, None] / np.where(estimate == 0, 1, estimate)
    sent = precoder * signal.symbols()
    power_mw = np.zeros((len(grant.snr), len(grant.sparsity), sent.shape[1]))
    np.add.at(power_mw, (grant.block[voxel], agent), np.abs(sent) ** 2)
    noise = complex_normal(seed.rng("noise"), (len(amplitude), sent.shape[1]))
    received = np.sqrt(noise_mw) * noise
    np.add.at(received, voxel, true * sent)
    return received / np.where(amplitude > 0, amplitude, np.inf)[:, None], power_mw
