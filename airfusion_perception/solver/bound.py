"""The Lagrangian lower bound of problem P2.

For weights w on the agents that add up to 1, the heaviest load is at least the weighted mean
load, and the least weighted mean is a linear assignment. Any weights give a valid bound, so the
search stays exact however roughly they are tuned.
"""

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.common.jit import compiled
from airfusion_perception.solver.assignment import assign
from airfusion_perception.solver.refine import heaviest_load

_PENALTY = 4.0  # relative to the best objective found so far


@compiled()
def relax(
    sparsity: NDArray,
    cost: NDArray,
    by_cost: NDArray,
    target: float,
    weights: NDArray,
    price: NDArray,
) -> tuple[float, NDArray, NDArray]:
    """Solve the relaxation. Returns the bound, its pairing [V] and the reduced costs [V, M].

    For every pairing with an objective below `target`, the weighted mean load equals the bound plus
    the sum of its reduced costs. Such a pairing cannot give an agent a subcarrier that would take
    it to `target` even with its cheapest other subcarriers. Penalising those subcarriers stops the
    relaxation from spreading a deep fade over several agents, which tightens the bound.
    """
    agents, size = cost.shape
    reduced, charge = np.zeros((size, size)), np.empty(size)
    for k in range(agents):
        room = target
        for rank in range(sparsity[k].sum() - 1):
            room -= cost[k, by_cost[k, rank]]
        for m in range(size):
            charge[m] = weights[k] * cost[k, m] + (_PENALTY if cost[k, m] >= room else 0.0)
        for v in range(size):
            if sparsity[k, v]:
                for m in range(size):
                    reduced[v, m] += charge[m]
    chosen = assign(reduced, price)
    bound = 0.0
    for v in range(size):
        least = np.inf
        for m in range(size):
            reduced[v, m] -= price[m]
            least = min(least, reduced[v, m])
        for m in range(size):
            reduced[v, m] -= least
        bound += least + price[v]
    return bound, chosen, reduced


@compiled()
def ascend(
    sparsity: NDArray,
    cost: NDArray,
    chosen: NDArray,
    weights: NDArray,
    direction: NDArray,
    gain: float,
) -> None:
    """Move `weights` toward the agents that `chosen` loads most, to raise the bound by `gain`.

    This is Polyak's subgradient step. `direction` holds the previous step. The component of the
    subgradient that opposes it is removed, which prevents zigzagging.
    """
    agents = len(weights)
    slope = np.empty(agents)
    heaviest_load(sparsity, cost, chosen, slope)
    mean = 0.0
    for k in range(agents):
        mean += weights[k] * slope[k]
    centre, movable = 0.0, 0
    for k in range(agents):
        if weights[k] > 0 or slope[k] > mean:
            centre, movable = centre + slope[k], movable + 1
    against, previous = 0.0, 1e-300
    for k in range(agents):
        slope[k] = slope[k] - centre / movable if weights[k] > 0 or slope[k] > mean else 0.0
        against, previous = against + slope[k] * direction[k], previous + direction[k] ** 2
    length = 1e-300
    for k in range(agents):
        direction[k] = slope[k] - 1.2 * min(against, 0.0) / previous * direction[k]
        length += direction[k] ** 2
    step, total = min(gain / length, 0.3 / np.sqrt(length)), 0.0
    for k in range(agents):
        weights[k] = max(weights[k] + step * direction[k], 0.0)
        total += weights[k]
    for k in range(agents):
        weights[k] /= total
