"""From the senders' features to symbols of unit power, and from their sum back to features."""

import numpy as np
import torch
from numpy.typing import NDArray

from airfusion_perception.features.pooling import Pooling, root, transformed
from airfusion_perception.features.statistics import FeatureStatistics
from airfusion_perception.features.voxels import Voxels

# For each p: the SNR in dB above which it has the least square error, and the exponent a of
# `MaximumCode`. Both are fitted to simulated scenes, with F-Cooper and checkpoint=paper.
_NORMS = {1: (-np.inf, 0.8), 2: (20, 0.7), 4: (75, 0.55), 8: (200, 0.4), 16: (np.inf, 0.4)}
_NOISE_FLOOR = 2.0  # in standard deviations


def norm_for(snr: float) -> int:
    """The p of the norm that comes closest to the maximum at this linear SNR."""
    return max(p for p, (from_db, _) in _NORMS.items() if snr >= 10 ** (from_db / 10))


class SumCode:
    """The paper's normalisation: each sender transmits (share - mu) / sigma.

    Args:
        sent: the N rows that go over the air.
        transmitters: [V], how many agents transmit on each voxel.

    Attributes:
        rows: [N, L], the normalised shares.
        empty: the normalised value of a share of zero.
    """

    def __init__(
        self, sent: Voxels, transmitters: NDArray, pooling: Pooling, statistics: FeatureStatistics
    ) -> None:
        shares = pooling.before(sent)
        self._mu, self._sigma = statistics.normalisation(pooling.transform, shares, sent.agent)
        self.empty = -self._mu / self._sigma
        self.rows = (shares / self._sigma).add_(self.empty)
        self._transmitters = sent.on_device(transmitters[:, None])

    def decode(self, summed: torch.Tensor, count: NDArray, snr: NDArray) -> torch.Tensor:
        """The senders' shares of each voxel, combined, from the sum [V, L] that the ego received.

        `count` [V] is how many senders occupy each voxel, and `snr` [V] is that of one feature.
        """
        return self._sigma * summed + self._mu * self._transmitters.to(summed)


class MaximumCode(SumCode):
    """The maximum of non-negative features, from a sum.

    A voxel with one sender needs no maximum, and goes as it is. On a voxel with n > 1 senders
    each sends x^p, and the ego takes (sum / n^a)^(1/p): the sum overshoots its largest term by a
    factor between 1 and n. A larger p comes closer to the maximum, but loses more of the small
    features in the noise. `slot` [N] is the voxel of each row, and `norm` is p.
    """

    def __init__(
        self,
        sent: Voxels,
        transmitters: NDArray,
        slot: NDArray,
        norm: int,
        statistics: FeatureStatistics,
    ) -> None:
        shared, power = transmitters > 1, "linear" if norm == 1 else f"power{norm}"
        self._norm, self._shared = norm, sent.on_device(shared[:, None])
        self._transmitters = sent.on_device(transmitters[:, None])
        kinds = []
        for transform, rows in (("linear", ~shared[slot]), (power, shared[slot])):
            part = sent.take(rows)
            shares = transformed(part.values, transform)
            mu, sigma = statistics.normalisation(transform, shares, part.agent)
            kinds.append((shares / sigma, mu / sigma, sigma))
        rows_of, offsets, sigmas = zip(*kinds, strict=True)
        order = np.argsort(np.argsort(shared[slot], kind="stable"))
        # The offset only saves power, so both kinds of voxel use that of the more common kind.
        self.empty = -offsets[int(shared.mean() > 0.5)]
        self.rows = torch.cat(rows_of)[sent.on_device(order)] + self.empty
        self._sigma = torch.where(self._shared, sigmas[1], sigmas[0]).to(self.rows)
        self._mu = -self.empty * self._sigma

    def decode(self, summed: torch.Tensor, count: NDArray, snr: NDArray) -> torch.Tensor:
        deviation, overshoot = (
            torch.as_tensor(column[:, None], device=summed.device).to(summed)
            for column in (snr.clip(1e-12) ** -0.5, count.clip(1) ** _NORMS[self._norm][1])
        )
        total = _above_noise(super().decode(summed, count, snr), self._sigma * deviation)
        return torch.where(self._shared, root(total / overshoot, self._norm), total)


def _above_noise(total: torch.Tensor, deviation: torch.Tensor) -> torch.Tensor:
    """The sums [V, L], set to 0 where they are within the noise of this `deviation` [V, 1].

    Most features after a ReLU are 0, and a maximum would keep all noise that is positive. This
    is the non-negative garrote: it is continuous, and leaves large values nearly as they are.
    """
    floor = _NOISE_FLOOR * deviation
    clear = total > floor
    return (total - floor * (floor / torch.where(clear, total, 1))) * clear
