"""Greedy pairing, which is Algorithm 1 of the paper."""

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.common.jit import compiled


@compiled()
def pair_greedily(sparsity: NDArray, cost: NDArray) -> NDArray:
    """Each voxel's subcarrier [V], for one block's `sparsity` [K, V] and `cost` [K, M].

    Voxels with more senders choose first. Ties go to the lower voxel and the lower subcarrier.
    """
    agents, voxels = sparsity.shape
    subcarriers = cost.shape[1]
    chosen = np.empty(voxels, np.int64)
    taken = np.zeros(subcarriers, np.bool_)
    worst = np.empty(subcarriers)
    members = np.zeros(voxels, np.int64)
    for k in range(agents):
        for v in range(voxels):
            members[v] += sparsity[k, v]
    for crowd in range(agents, -1, -1):
        for v in range(voxels):
            if members[v] != crowd:
                continue
            worst[:] = 0
            for k in range(agents):
                if sparsity[k, v]:
                    for m in range(subcarriers):
                        worst[m] = max(worst[m], cost[k, m])
            best = -1
            for m in range(subcarriers):
                if not taken[m] and (best < 0 or worst[m] < worst[best]):
                    best = m
            chosen[v], taken[best] = best, True
    return chosen
