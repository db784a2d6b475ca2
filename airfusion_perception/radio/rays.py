"""Fading as a sum of rays, which can be worked out for any moment."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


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
        gains = (weights @ self.response).reshape(agents, len(symbols), antennas, -1)
        return gains.transpose(1, 2, 0, 3)
