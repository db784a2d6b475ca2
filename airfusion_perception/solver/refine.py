"""Refined pairing: greedy, then swaps that even out the agents' loads.

These functions work on a square block, in which dummy voxels hold the idle subcarriers.
"""

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.common.jit import compiled
from airfusion_perception.solver.assignment import assign
from airfusion_perception.solver.greedy import pair_greedily

_MAX_PASSES = 100


@compiled()
def heaviest_load(sparsity: NDArray, cost: NDArray, chosen: NDArray, loads: NDArray) -> float:
    """Fill `loads` [K] and return the largest."""
    heaviest = 0.0
    for k in range(len(cost)):
        load = 0.0
        for v in range(len(chosen)):
            load += cost[k, chosen[v]] if sparsity[k, v] else 0.0
        loads[k], heaviest = load, max(heaviest, load)
    return heaviest


@compiled()
def pair_refined(sparsity: NDArray, cost: NDArray) -> NDArray:
    """The refined pairing [M] for `sparsity` and `cost` [K, M]. It is never worse than greedy.

    Its objective is infinite only if that of every pairing is.
    """
    agents, size = cost.shape
    chosen = pair_greedily(sparsity, cost)
    if heaviest_load(sparsity, cost, chosen, np.empty(agents)) == np.inf:
        dead = np.zeros((size, size))
        for k in range(agents):
            for v in range(size):
                for m in range(size):
                    dead[v, m] += sparsity[k, v] and cost[k, m] == np.inf
        chosen = assign(dead, np.zeros(size))
    return improve(sparsity, cost, chosen)


@compiled()
def improve(sparsity: NDArray, cost: NDArray, start: NDArray) -> NDArray:
    """Swap pairs of subcarriers while that lowers the 16-norm of the loads.

    Minimising the maximum directly would stall whenever two agents have nearly equal loads. Returns
    the pairing with the lowest maximum load that was visited.
    """
    agents, size = cost.shape
    chosen, best = start.copy(), start.copy()
    loads = np.empty(agents)
    best_load = heaviest_load(sparsity, cost, chosen, loads)
    member, paired = np.empty((agents, size)), np.empty((agents, size))
    norms = np.empty(size)
    for _ in range(_MAX_PASSES):
        # Each pass works in units of the present objective, so the 16th powers cannot overflow.
        unit = heaviest_load(sparsity, cost, chosen, loads)
        if not 0 < unit < np.inf:
            break
        for k in range(agents):
            loads[k] /= unit
            for v in range(size):
                member[k, v], paired[k, v] = sparsity[k, v], min(cost[k, chosen[v]] / unit, 1e6)
        swapped = False
        for v in range(size):
            norms[:] = 0
            for k in range(agents):
                load, own_member, own_cost = loads[k], member[k, v], paired[k, v]
                for w in range(size):
                    norms[w] += (
                        load + (own_member - member[k, w]) * (paired[k, w] - own_cost)
                    ) ** 16
            other = np.argmin(norms)
            if norms[other] >= norms[v] * (1 - 1e-9):
                continue
            swapped = True
            chosen[v], chosen[other] = chosen[other], chosen[v]
            heaviest = 0.0
            for k in range(agents):
                loads[k] += (member[k, v] - member[k, other]) * (paired[k, other] - paired[k, v])
                paired[k, v], paired[k, other] = paired[k, other], paired[k, v]
                heaviest = max(heaviest, loads[k])
            if heaviest < 1e-3:  # the running sums have lost their precision
                break
        load = heaviest_load(sparsity, cost, chosen, loads)
        if load < best_load:
            best, best_load = chosen.copy(), load
        if not swapped:
            break
    return best
