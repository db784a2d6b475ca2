"""Searches the paper's compact tree for a pairing that beats the best one found so far.

Each level decides which subcarriers one agent uses. That splits each group of subcarriers, and the
voxels that they serve, in two, so the voxels of a homogeneous subset are never distinguished.
Unlike in Algorithm 2, a level's children are built one subcarrier at a time, the next agent is
chosen at each node, and three bounds prune the branches: the current agent's cheapest completion,
that of every later agent, and the Lagrangian bound.
"""

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.common.jit import compiled
from airfusion_perception.solver.level import BOUND, LOAD, next_child, open_level

TOLERANCE = 1e-11  # relative: a pairing has to be this much better to count
_MARGIN = 1e-13  # absorbs rounding at the last level, where the bound holds with equality


@compiled()
def search_tree(
    sparsity: NDArray,
    cost: NDArray,
    by_cost: NDArray,
    weights: NDArray,
    bound: float,
    reduced: NDArray,
    chosen: NDArray,
    best: float,
    budget: int,
    stop: NDArray,
) -> tuple[bool, float]:
    """Improve `chosen`, with objective `best`. Returns whether it is optimal, and its objective.

    `by_cost` [K, M] lists each agent's subcarriers from the cheapest, and `weights`, `bound` and
    `reduced` come from `relax`. The search stops after `budget` nodes, or when `stop[0]` is set.
    """
    agents, size = cost.shape
    voxel_group = np.zeros((agents + 1, size), np.int64)
    subcarrier_group = np.zeros((agents + 1, size), np.int64)
    paid = np.zeros((agents, size), np.int64)
    int_table, float_table = (
        np.zeros((agents, size + 1, 5), np.int64),
        np.zeros((agents, size + 1, 7)),
    )
    order, items = np.arange(agents), np.zeros(agents, np.int64)
    # Of the agents above a level: the heaviest load, the weighted load, and the weight left over
    heaviest, credit, open_weight = np.zeros(agents + 1), np.zeros(agents + 1), np.ones(agents + 1)
    scratch, least = np.zeros((3, 2 * size), np.int64), np.zeros((2 * size, size))

    target, depth, item, entering = best * (1 - TOLERANCE), 0, 0, True
    while depth >= 0:
        if entering:
            entering = False
            budget -= (agents - depth + 2) * size // 4
            if budget < 0 or stop[0]:
                return False, best
            groups, subcarriers = voxel_group[depth], subcarrier_group[depth]
            if not _choose_agent(
                sparsity, cost, by_cost, weights, groups, subcarriers, order, depth, target, scratch
            ):
                depth -= 1
                item = items[depth] - 1
                continue
            k, item = order[depth], 0
            items[depth] = open_level(
                sparsity[k],
                cost[k],
                by_cost[k],
                reduced,
                groups,
                subcarriers,
                paid[depth],
                int_table[depth],
                float_table[depth],
                scratch,
                least,
            )
            float_table[depth, 0, BOUND] += bound - credit[depth]
        if item < 0 or heaviest[depth] >= target:
            depth -= 1
            item = items[depth] - 1
            continue

        allowed = open_weight[depth] * target + _MARGIN
        item, budget = next_child(
            int_table[depth],
            float_table[depth],
            paid[depth],
            item,
            items[depth],
            target,
            allowed,
            budget,
        )
        if budget < 0:
            return False, best
        if item < 0:
            continue
        k, load = order[depth], float_table[depth, item, LOAD]
        item -= 1
        heaviest[depth + 1] = max(heaviest[depth], load)
        open_weight[depth + 1] = open_weight[depth] - weights[k]
        credit[depth + 1] = credit[depth] + weights[k] * load
        left_to_bear = float_table[depth, item + 1, BOUND] - weights[k] * load
        if left_to_bear > open_weight[depth + 1] * target + _MARGIN:
            continue
        _split(sparsity[k], paid[depth], voxel_group, subcarrier_group, depth, scratch[0])
        if depth + 1 < agents:
            depth, entering = depth + 1, True
        elif heaviest[agents] < target:
            best = float(heaviest[agents])
            target = best * (1 - TOLERANCE)
            _read_pairing(voxel_group[agents], subcarrier_group[agents], chosen)
    return True, best


@compiled(inline="always")
def _choose_agent(
    sparsity: NDArray,
    cost: NDArray,
    by_cost: NDArray,
    weights: NDArray,
    voxel_group: NDArray,
    subcarrier_group: NDArray,
    order: NDArray,
    depth: int,
    target: float,
    scratch: NDArray,
) -> bool:
    """Move the most constrained remaining agent to `order[depth]`.

    Returns False if any remaining agent cannot stay below `target`.
    """
    agents, size = cost.shape
    tightest, pick = -1.0, depth
    for place in range(depth, agents):
        k = order[place]
        for v in range(size):
            scratch[0, v] = 0
        for v in range(size):
            scratch[0, voxel_group[v]] += sparsity[k, v]
        load = 0.0
        for rank in range(size):
            m = by_cost[k, rank]
            wanted = scratch[0, subcarrier_group[m]] > 0
            scratch[0, subcarrier_group[m]] -= wanted
            load += wanted * cost[k, m]
        if load >= target:
            return False
        tightness = load / target + weights[k]
        if tightness > tightest:
            tightest, pick = tightness, place
    order[depth], order[pick] = order[pick], order[depth]
    return True


@compiled(inline="always")
def _split(
    member: NDArray,
    paid: NDArray,
    voxel_group: NDArray,
    subcarrier_group: NDArray,
    depth: int,
    name: NDArray,
) -> None:
    """Number the next level's groups, by splitting each group into its paid and unpaid part."""
    for half in range(len(name)):
        name[half] = -1
    groups = 0
    for v in range(len(member)):
        half = 2 * voxel_group[depth, v] + member[v]
        if name[half] < 0:
            name[half], groups = groups, groups + 1
        voxel_group[depth + 1, v] = name[half]
    for m in range(len(member)):
        subcarrier_group[depth + 1, m] = name[2 * subcarrier_group[depth, m] + paid[m]]


@compiled()
def _read_pairing(voxel_group: NDArray, subcarrier_group: NDArray, chosen: NDArray) -> None:
    start = np.zeros(len(chosen), np.int64)
    for v in range(len(chosen)):
        m = start[voxel_group[v]]
        while subcarrier_group[m] != voxel_group[v]:
            m += 1
        chosen[v], start[voxel_group[v]] = m, m + 1
