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

_BARRED = 4.0  # in units of the incumbent


@compiled()
def relax(
    sparsity: NDArray,
    cost: NDArray,
    by_cost: NDArray,
    target: float,
    weights: NDArray,
    price: NDArray,
) -> tuple[float, NDArray, NDArray]:
    """The bound, the pairing that attains it, and the reduced costs [V, M].

    The weighted mean load of every pairing below `target` is the bound plus the sum of its reduced
    costs. No such pairing has an agent on a subcarrier that is too dear beside its cheapest
    others. Barring those keeps the bound from sharing out a deep fade that one agent must bear.
    """
    agents, size = cost.shape
    reduced, charge = np.zeros((size, size)), np.empty(size)
    for k in range(agents):
        room = target
        for rank in range(sparsity[k].sum() - 1):
            room -= cost[k, by_cost[k, rank]]
        for m in range(size):
            charge[m] = weights[k] * cost[k, m] + (_BARRED if cost[k, m] >= room else 0.0)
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
    """Move `weights` toward the agents that `chosen` loads most, far enough to add `gain`.

    This is Polyak's subgradient step. `direction` carries the last step, and what would undo it
    is taken out, which stops the zigzag along a ridge.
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
