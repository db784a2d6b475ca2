"""Optimal VoCa-PPA: from the refined pairing, rounds of tree search and of tuning its bound."""

import numba
import numpy as np
from numpy.typing import NDArray

from airfusion_perception.solver.bound import ascend, relax
from airfusion_perception.solver.refine import heaviest_load, improve, pair_refined
from airfusion_perception.solver.tree import TOLERANCE, search_tree

_FIRST_NODES = 1500  # most blocks are settled by then, with no Lagrangian bound
_GROWTH = 6
_STEPS = 8  # subgradient steps in the first round


@numba.njit(cache=True, nogil=True)
def pair_optimally(
    sparsity: NDArray, cost: NDArray, budget: int, stop: NDArray, chosen: NDArray, proven: NDArray
) -> None:
    """Fill `chosen` [B, M] and `proven` [B] for square blocks."""
    loads = np.empty(cost.shape[1])
    for b in range(len(cost)):
        if stop[0]:
            return
        pairing = pair_refined(sparsity[b], cost[b])
        while True:
            unit = heaviest_load(sparsity[b], cost[b], pairing, loads)
            if not 0 < unit < np.inf:
                proven[b] = True
                break
            # No cost above the incumbent is of use, and capping them keeps the sums precise.
            scaled = np.minimum(cost[b] / unit, 2.0)
            proven[b], objective = _search(sparsity[b], scaled, pairing, budget, stop)
            if objective > 1e-2 or not proven[b]:  # else the unit was too coarse for the tolerances
                break
        for v in range(len(pairing)):
            chosen[b, v] = pairing[v]


@numba.njit(cache=True, nogil=True)
def _search(
    sparsity: NDArray, cost: NDArray, chosen: NDArray, budget: int, stop: NDArray
) -> tuple[bool, float]:
    """Improve `chosen`, whose objective is 1. Returns whether it is proven, and its objective."""
    agents, size = cost.shape
    by_cost = np.empty((agents, size), np.int64)
    for k in range(agents):
        for m in range(size):  # an insertion sort: short rows, and no compile time for argsort
            place = m
            while place and cost[k, by_cost[k, place - 1]] > cost[k, m]:
                by_cost[k, place] = by_cost[k, place - 1]
                place -= 1
            by_cost[k, place] = m
    weights, direction, loads = np.empty(agents), np.zeros(agents), np.empty(agents)
    heaviest_load(sparsity, cost, chosen, weights)
    weights = weights**8 / (weights**8).sum()
    best_weights, bound, reduced = np.zeros(agents), 0.0, np.zeros((size, size))
    price = np.zeros(size)
    best, nodes, steps, reach = 1.0, _FIRST_NODES, _STEPS, 1.0
    while True:
        nodes = min(nodes, budget)
        proven, best = search_tree(
            sparsity, cost, by_cost, best_weights, bound, reduced, chosen, best, nodes, stop
        )
        budget -= nodes
        if proven or budget <= 0:
            return proven, best
        for _ in range(steps):
            budget -= size**3 // 32  # an assignment, in nodes
            if budget <= 0 or stop[0]:
                return False, best
            value, relaxed, costs = relax(
                sparsity, cost, by_cost, best * (1 - TOLERANCE), weights, price
            )
            if value > bound:
                best_weights, bound, reduced = weights.copy(), value, costs
                candidate = improve(sparsity, cost, relaxed)
                objective = heaviest_load(sparsity, cost, candidate, loads)
                if objective < best:
                    best = objective
                    for v in range(size):
                        chosen[v] = candidate[v]
            else:
                reach *= 0.85
            if bound >= best * (1 - TOLERANCE):
                return True, best
            ascend(
                sparsity, cost, relaxed, weights, direction, bound - value + reach * (best - bound)
            )
        nodes, steps = nodes * _GROWTH, steps + _STEPS // 2
