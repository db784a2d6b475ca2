"""Optimal VoCa-PPA by branch and bound.

It starts from the refined pairing, and alternates tree search with tuning of the Lagrangian bound.
"""

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.common.jit import compiled
from airfusion_perception.solver.bound import ascend, relax
from airfusion_perception.solver.refine import heaviest_load, improve, pair_refined
from airfusion_perception.solver.tree import TOLERANCE, search_tree

_FIRST_NODES = 2000  # solves most blocks before the Lagrangian bound is needed
_GROWTH = 6
_SPLIT_NODES = 120_000  # a longer search is split in two; large blocks get 7 M^3 instead
_COST_CAP = 2.0  # relative to the best objective found so far
_STEPS = 4  # subgradient steps in the first round


@compiled()
def pair_optimally(
    sparsity: NDArray, cost: NDArray, budget: int, stop: NDArray, chosen: NDArray, proven: NDArray
) -> None:
    """Fill `chosen` [B, M] and `proven` [B] for square blocks, whose arrays are [B, K, M].

    `budget` limits the nodes per block. Another thread can end the search by setting `stop[0]`.
    """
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
            # Costs above the best objective cannot be used, and capping them keeps sums precise.
            scaled = np.minimum(cost[b] / unit, _COST_CAP)
            proven[b], objective = _branch(sparsity[b], scaled, pairing, budget, stop)
            if objective > 1e-2 or not proven[b]:  # else the unit was too coarse for the tolerances
                break
        for v in range(len(pairing)):
            chosen[b, v] = pairing[v]


@compiled()
def _branch(
    sparsity: NDArray, cost: NDArray, chosen: NDArray, budget: int, stop: NDArray
) -> tuple[bool, float]:
    """Improve `chosen`, whose objective is 1. Returns whether it is optimal, and its objective.

    The bound is weak if it spreads an expensive subcarrier over several agents. A hard search is
    therefore split on whether one agent uses one such subcarrier. Each half is the same problem
    with modified costs, which keep the loads within that half and make the other half too
    expensive.
    """
    best, halves, split_nodes = 1.0, [cost], max(_SPLIT_NODES, 7 * cost.shape[1] ** 3)
    while halves:
        part = halves.pop()
        use = np.zeros(cost.shape)
        proven, best, spent = _search(
            sparsity, part, chosen, best, min(budget, split_nodes), stop, use
        )
        budget -= spent
        if proven:
            continue
        fractional_cost = use * (1 - use) * cost
        if fractional_cost.max() < 1e-9 and budget > 0:  # nothing to split on
            proven, best, spent = _search(sparsity, part, chosen, best, budget, stop, use)
            budget -= spent
            if proven:
                continue
        if budget <= 0 or stop[0]:
            return False, best
        k, m = divmod(fractional_cost.argmax(), cost.shape[1])
        unpaid, paid = part.copy(), part.copy()
        unpaid[k, m] += _COST_CAP
        for other in range(cost.shape[1]):
            paid[k, other] += _COST_CAP / sparsity[k].sum() - _COST_CAP * (other == m)
        halves.append(unpaid if use[k, m] > 0.5 else paid)
        halves.append(paid if use[k, m] > 0.5 else unpaid)
    return True, best


@compiled()
def _search(
    sparsity: NDArray,
    cost: NDArray,
    chosen: NDArray,
    best: float,
    allowance: int,
    stop: NDArray,
    use: NDArray,
) -> tuple[bool, float, int]:
    """Look for a pairing below `best`.

    Returns whether the search was exhaustive, the best objective, and the nodes spent.
    `use` [K, M] becomes how often the bound's latest pairings put an agent on a subcarrier.
    """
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
    budget, nodes, steps, reach, relaxations = allowance, _FIRST_NODES, _STEPS, 1.0, 0
    while True:
        nodes = min(nodes, budget)
        proven, best = search_tree(
            sparsity, cost, by_cost, best_weights, bound, reduced, chosen, best, nodes, stop
        )
        budget -= nodes
        if proven or budget <= 0:
            return proven, best, allowance - budget
        for _ in range(steps):
            budget -= size**3 // 32  # the work of one assignment problem, in nodes
            if budget <= 0 or stop[0]:
                return False, best, allowance - budget
            value, relaxed, costs = relax(
                sparsity, cost, by_cost, best * (1 - TOLERANCE), weights, price
            )
            relaxations += 1
            _update_usage(use, sparsity, relaxed, 2 / (relaxations + 1))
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
                return True, best, allowance - budget
            ascend(
                sparsity, cost, relaxed, weights, direction, bound - value + reach * (best - bound)
            )
        nodes, steps = nodes * _GROWTH, steps + 2 * _STEPS


@compiled()
def _update_usage(use: NDArray, sparsity: NDArray, pairing: NDArray, share: float) -> None:
    """Update the running mean `use` [K, M] with the subcarriers that `pairing` gives each agent."""
    for k in range(len(use)):
        for v in range(len(pairing)):
            use[k, pairing[v]] += share * (sparsity[k, v] - use[k, pairing[v]])
