"""Lemma 1: each agent's load under a pairing, and the SNR that the loads allow."""

import numpy as np
from numpy.typing import NDArray


def agent_loads(sparsity: NDArray, cost: NDArray, subcarrier: NDArray) -> NDArray:
    """Each agent's load [..., K], which is the power that it needs for an SNR of 1.

    `sparsity` is bool [..., K, V], `cost` is [..., K, M], and `subcarrier` is int [..., V].
    """
    paired = np.take_along_axis(cost, subcarrier[..., None, :], axis=-1)
    with np.errstate(over="ignore"):
        return np.where(sparsity, paired, 0.0).sum(axis=-1)


def common_snr(power: float, heaviest_load: NDArray) -> NDArray:
    """The best SNR that all voxels of a block can share. `power` is in the costs' unit."""
    with np.errstate(divide="ignore"):
        return power / heaviest_load
