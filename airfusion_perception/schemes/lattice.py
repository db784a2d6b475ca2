"""Digital AirFusion: the air adds up points of a QAM grid."""

from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray

from airfusion_perception.features.statistics import normal_step
from airfusion_perception.fusion.scheme import FeatureBits
from airfusion_perception.protocol.signal import Signal
from airfusion_perception.schemes.sparse import SparseAirComp
from airfusion_perception.solver import Pairing, solve

_USUAL_BITS = 3  # for I and for Q, which makes 64-QAM


class Lattice(SparseAirComp):
    """Senders quantise their normalised features to 2^bits levels, and pair as `refined` does.

    A sum of such levels lies on a grid with the same step. The ego rounds to it, which removes
    the noise altogether wherever that is less than half a step.
    """

    name = "lattice"

    bits: FeatureBits = None

    @property
    def levels(self) -> int:
        return 2 ** (self.bits or _USUAL_BITS)

    @property
    def step(self) -> float:
        return normal_step(self.bits or _USUAL_BITS)

    def pair(self, sparsity: NDArray, cost: NDArray) -> Pairing:
        return solve(sparsity, cost, "refined")

    def before_air(self, signal: Signal) -> Signal:
        return replace(signal, rows=self._round(signal.rows, 1))

    def after_air(
        self, summed: torch.Tensor, transmitters: NDArray, feature_snr: NDArray
    ) -> tuple[torch.Tensor, NDArray]:
        senders = torch.as_tensor(transmitters[:, None], device=summed.device).to(summed)
        with np.errstate(divide="ignore", over="ignore"):
            return self._round(summed, senders), 1 / self._error_power(feature_snr**-0.5)

    def _round(self, values: torch.Tensor, senders: torch.Tensor | int) -> torch.Tensor:
        """The nearest sum that so many senders can make. The gradient passes straight through."""
        top = senders * (self.levels - 1)
        index = (values.detach() / self.step + top / 2).round().clamp(min=0).clamp(max=top)
        return (index - top / 2) * self.step + (values - values.detach())

    def _error_power(self, deviation: NDArray) -> NDArray:
        """The error power [V] that Gaussian noise with this deviation leaves after rounding."""
        from scipy.special import erfc  # slow to import, and few runs need it

        steps = np.arange(1, 7)[:, None]
        beyond = erfc((steps - 0.5) * self.step / deviation / np.sqrt(2))
        rounded = self.step**2 * ((2 * steps - 1) * beyond).sum(axis=0)
        return np.where(deviation < self.step, rounded, deviation**2 + self.step**2 / 12)
