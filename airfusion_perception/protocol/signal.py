"""The normalised features that go on the air, and their mapping to complex symbols.

With I and Q, two features share one complex symbol and each has half of its power.
"""

from dataclasses import dataclass

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import NDArray


def block_symbols(features: int, iq: bool) -> int:
    """The OFDM symbols that a block of voxels with so many features takes."""
    return -(-features // 2) if iq else features


def noise_share(iq: bool) -> float:
    """A feature's noise power at an SNR of 1. A real symbol meets only half of the noise."""
    return 1.0 if iq else 0.5


def modulate(features: torch.Tensor, iq: bool) -> torch.Tensor:
    """Normalised features [N, L] -> complex symbols [N, S]."""
    if not iq:
        return torch.complex(features, torch.zeros_like(features))
    return _paired(features) / 2**0.5


def demodulate(symbols: torch.Tensor, iq: bool, features: int) -> torch.Tensor:
    """The inverse of `modulate`."""
    return _unpaired(symbols, features) * 2**0.5 if iq else symbols.real


def times_gain(features: torch.Tensor, gain: NDArray, iq: bool) -> torch.Tensor:
    """Features [N, L] after their symbols have been multiplied by complex `gain` [N, S or 1]."""
    symbols, factor = (_paired(features), gain) if iq else (features, gain.real)
    product = symbols * torch.as_tensor(factor, dtype=symbols.dtype, device=symbols.device)
    return _unpaired(product, features.shape[1]) if iq else product


def _paired(features: torch.Tensor) -> torch.Tensor:
    even = F.pad(features, (0, 1)) if features.shape[1] % 2 else features.contiguous()
    return torch.view_as_complex(even.unflatten(1, (-1, 2)))


def _unpaired(symbols: torch.Tensor, features: int) -> torch.Tensor:
    return torch.view_as_real(symbols).flatten(1)[:, :features]


@dataclass(frozen=True)
class Signal:
    """The normalised features x that the senders transmit.

    An *entry* is one sender's transmission on one voxel: a true element of the sparsity pattern
    [K, V], counted in row order. Under naive AirComp a sender also transmits on voxels that it
    does not occupy. Those entries have no row, and send `empty` for every feature.
    """

    rows: torch.Tensor  # [N, L]
    empty: torch.Tensor  # a scalar, the normalised value of a feature of zero
    entry: NDArray  # [N], the entry of each row
    entries: int
    iq: bool

    @property
    def empty_row(self) -> torch.Tensor:
        """[1, L], what an entry without a row sends."""
        return self.empty * self.rows.new_ones(1, self.rows.shape[1])

    def energy(self, each_symbol: bool) -> NDArray:
        """|x|^2 of each entry: [entries, S], or its mean over the symbols as [entries, 1]."""
        parts = self.rows.detach(), self.empty_row.detach()
        if each_symbol:
            energy = modulate(torch.cat(parts), self.iq).abs().square()
        else:
            real_parts = block_symbols(self.rows.shape[1], self.iq) * (2 if self.iq else 1)
            energy = torch.cat([x.square().sum(dim=1, keepdim=True) for x in parts]) / real_parts
        # NaN from a diverged model must not crash the solver. The loss reports it later.
        table = energy.cpu().double().nan_to_num(nan=1.0, posinf=1e300).numpy()
        return table[self.row_of_entry()]

    def symbols(self) -> torch.Tensor:
        """Every entry's complex symbols, [entries, S]."""
        symbols = modulate(torch.cat([self.rows, self.empty_row]), self.iq)
        return symbols[torch.as_tensor(self.row_of_entry(), device=symbols.device)]

    def row_of_entry(self) -> NDArray:
        """[entries], with -1 for an entry that has no row."""
        row = np.full(self.entries, -1)
        row[self.entry] = np.arange(len(self.entry))
        return row
