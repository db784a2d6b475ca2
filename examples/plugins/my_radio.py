"""A channel and a pairing rule from outside the package."""

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.radio import EqualLoss
from airfusion_perception.solver import PairingRule


class Nakagami(EqualLoss):
    m: float = 2.0

    def fading(self, rng: np.random.Generator, intervals: int, agents: int) -> NDArray:
        shape = (intervals, agents, self.subcarriers)
        phase = np.exp(2j * np.pi * rng.random(shape))
        return np.sqrt(rng.gamma(self.m, 1 / self.m, shape)) * phase


class BestOnAverage(PairingRule):
    """The voxels take the subcarriers that are cheapest for all agents together."""

    def pair(self, sparsity: NDArray, cost: NDArray) -> NDArray:
        return np.argsort(cost.sum(axis=1))[:, : sparsity.shape[2]]
