"""The long-term statistics of a model's features, which all agents share."""

import copy
from typing import Any

import torch
from numpy.typing import NDArray
from torch import nn

from airfusion_perception.features.pooling import TRANSFORMS, transformed

USUAL_BITS = 4  # per digital feature, if the deadline allows
MAX_BITS = 16
_SAMPLE = 200_000
_CLIPPED_SHARES = (0.0, 1e-4, 1e-3, 0.003, 0.01, 0.02, 0.04, 0.07, 0.12, 0.2)


class FeatureStatistics(nn.Module):
    """mu and sigma after each pooling's transform, and the quantiser's range for each bit depth.

    They are buffers, so they are stored with the weights and never measured on a frame in use.
    """

    moments: torch.Tensor
    ranges: torch.Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer(
            "moments", torch.tensor([[0.0, 1.0]] * len(TRANSFORMS), dtype=torch.float64)
        )
        self.register_buffer("ranges", torch.tensor([[-3.0, 3.0]] * MAX_BITS))

    def on_host(self) -> "FeatureStatistics":
        """These statistics on the CPU: a copy, unless they are there."""
        return self if self.moments.is_cpu else copy.deepcopy(self).cpu()

    def mu_sigma(self, transform: str = "linear") -> tuple[torch.Tensor, torch.Tensor]:
        """The mean and the standard deviation of a feature, as scalars."""
        mu, sigma = self.moments[TRANSFORMS.index(transform)].clone()
        return mu, sigma

    def normalisation(
        self, transform: str, shares: torch.Tensor, agent: NDArray
    ) -> tuple[torch.Tensor, torch.Tensor]:
        """The mu and sigma with which `agent` [N] send their transformed `shares` [N, L]."""
        return self.mu_sigma(transform)

    def quantise(self, values: torch.Tensor, bits: int) -> torch.Tensor:
        """Uniform quantisation. The gradient passes straight through."""
        low, high = self.ranges[bits - 1].to(values.dtype)
        return values + (_quantised(values, low, high, bits) - values).detach()

    @torch.no_grad()
    def calibrate(self, values: torch.Tensor) -> None:
        """Measure on the features [N, L] of occupied voxels."""
        if values.numel() < 2:
            return
        sample = values[:: 1 + values.numel() // _SAMPLE].flatten().float()
        for row, transform in enumerate(TRANSFORMS):
            sigma, mu = torch.std_mean(transformed(sample.double(), transform))
            self.moments[row] = torch.stack([mu, sigma.clamp(min=1e-30)])
        # The digital baseline gets the clipping that suits it best.
        shares = sample.new_tensor(_CLIPPED_SHARES)
        lows, highs = sample.quantile(shares)[:, None], sample.quantile(1 - shares)[:, None]
        for bits in range(1, MAX_BITS + 1):
            best = (_quantised(sample, lows, highs, bits) - sample).square().mean(dim=1).argmin()
            self.ranges[bits - 1] = torch.cat([lows[best], highs[best]])


def normal_step(bits: Any) -> Any:
    """Close to the step with which a uniform quantiser has the least error on N(0, 1)."""
    return 2 * (4 + bits) / 3 / 2**bits


def _quantised(
    values: torch.Tensor, low: torch.Tensor, high: torch.Tensor, bits: int
) -> torch.Tensor:
    step = (high - low).clamp(min=1e-12) / (2**bits - 1)
    return low + step * ((values - low) / step).round().clamp(0, 2**bits - 1)
