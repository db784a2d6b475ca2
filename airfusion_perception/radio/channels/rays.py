"""Fading as a sum of rays, which can be worked out for any moment."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.common.jit import compiled


@dataclass(frozen=True)
class Rays:
    """R rays from each of K agents to the ego's N antennas."""

    amplitude: NDArray  # complex [K, N, R]
    doppler: NDArray  # [K, R], in cycles per OFDM symbol
    response: NDArray  # complex [K, R, M], what each ray's delay does to each subcarrier

    def at(self, symbols: NDArray) -> NDArray:
        """The gains [T, N, K, M] at T moments, given in OFDM symbols from the frame's start."""
        agents, antennas, rays = self.amplitude.shape
        turned = np.exp(2j * np.pi * self.doppler[:, None] * symbols[:, None])
        weights = (turned[:, :, None] * self.amplitude[:, None]).reshape(agents, -1, rays)
        gains = _add_rays(weights, self.response).reshape(agents, len(symbols), antennas, -1)
        return gains.transpose(1, 2, 0, 3)


@compiled()
def _add_rays(weights: NDArray, response: NDArray) -> NDArray:
    """`weights @ response`. BLAS would start threads, which then spin beside torch's."""
    agents, rows, rays = weights.shape
    gains = np.zeros((agents, rows, response.shape[2]), np.complex128)
    for k in range(agents):
        for row in range(rows):
            for ray in range(rays):
                weight = weights[k, row, ray]
                for m in range(response.shape[2]):
                    gains[k, row, m] += weight * response[k, ray, m]
    return gains
