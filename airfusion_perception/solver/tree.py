"""The paper's compact tree, searched for any pairing that beats the incumbent.

A level settles which subcarriers one agent pays for. That splits each group of subcarriers, and
of the voxels that they serve, in two, so voxels of one homogeneous subset are never told apart.
Beyond Algorithm 2, a level's children are built one subcarrier at a time, the next agent is
chosen afresh at each node, and branches are cut by three bounds: this agent's cheapest
completion, every later agent's, and the Lagrangian bound.
"""

import numba
import numpy as np
from numpy.typing import NDArray

TOLERANCE = 1e-11  # relative: a pairing has to be this much better to count

# What is kept for each open subcarrier of a level. Whole numbers:
_SUBCARRIER, _GROUP_END, _GROUP_NEED, _NEED, _TRIED = range(5)
# and real ones. _BEFORE sums the costs of earlier items, and _LATER the cheapest completion of
# later groups. _IF_PAID and _IF_UNPAID are what each choice adds to the Lagrangian bound.
_BEFORE, _COST, _LATER, _IF_PAID, _IF_UNPAID, _LOAD, _BOUND = range(7)


@numba.njit(cache=True, nogil=True)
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
    """Improve `chosen`, whose objective is `best`. Returns if it is proven, and its objective.

    `by_cost` [K, M] lists each agent's subcarriers from the cheapest, and `weights`, `bound` and
    `reduced` come from `relax`. The search gives up after `budget` nodes, or when `stop[0]` is set.
    """
    agents, size = cost.shape
    voxel_group = np.zeros((agents + 1, size), np.int64)
    subcarrier_group = np.zeros((agents + 1, size), np.int64)
    paid = np.zeros((agents, size), np.int64)
    whole, real = np.zeros((agents, size + 1, 5), np.int64), np.zeros((agents, size + 1, 7))
    order, items = np.arange(agents), np.zeros(agents, np.int64)
    # Of the agents above a level: the heaviest load, the weighted load, and the weight left over
    heaviest, credit, open_weight = np.zeros(agents + 1), np.zeros(agents + 1), np.ones(agents + 1)
    scratch, least = np.zeros((4, 2 * size), np.int64), np.zeros((2 * size, size))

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
            items[depth] = _open_level(
                sparsity[k],
                cost[k],
                by_cost[k],
                reduced,
                groups,
                subcarriers,
                paid[depth],
                whole[depth],
                real[depth],
                scratch,
                least,
            )
            real[depth, 0, _BOUND] += bound - credit[depth]
        if item < 0 or heaviest[depth] >= target:
            depth -= 1
            item = items[depth] - 1
            continue

        # With no weight left open the bound is an identity; the margin keeps rounding from cutting.
        allowed = open_weight[depth] * target + 1e-13
        item, budget = _next_child(
            whole[depth], real[depth], paid[depth], item, items[depth], target, allowed, budget
        )
        if budget < 0:
            return False, best
        if item < 0:
            continue
        k, load = order[depth], real[depth, item, _LOAD]
        item -= 1
        heaviest[depth + 1], open_weight[depth + 1] = (
            max(heaviest[depth], load),
            open_weight[depth] - weights[k],
        )
        credit[depth + 1] = credit[depth] + weights[k] * load
        if (
            real[depth, item + 1, _BOUND] - weights[k] * load
            > open_weight[depth + 1] * target + 1e-13
        ):
            continue
        _split(sparsity[k], paid[depth], voxel_group, subcarrier_group, depth, scratch[0])
        if depth + 1 < agents:
            depth, entering = depth + 1, True
        elif heaviest[agents] < target:
            best = float(heaviest[agents])
            target = best * (1 - TOLERANCE)
            _read_pairing(voxel_group[agents], subcarrier_group[agents], chosen)
    return True, best


@numba.njit(cache=True, inline="always")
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
    """Move the tightest open agent to `order[depth]`. False if one of them cannot beat `target`."""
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


@numba.njit(cache=True, inline="always")
def _open_level(
    member: NDArray,
    cost: NDArray,
    by_cost: NDArray,
    reduced: NDArray,
    voxel_group: NDArray,
    subcarrier_group: NDArray,
    paid: NDArray,
    whole: NDArray,
    real: NDArray,
    scratch: NDArray,
    least: NDArray,
) -> int:
    """List the subcarriers about which the agent has a choice, by group and then by cost."""
    size = len(cost)
    need, held, cursor = scratch[0], scratch[1], scratch[2]
    groups = voxel_group.max() + 1
    for group in range(groups):
        need[group] = held[group] = 0
        for m in range(size):
            least[2 * group, m] = least[2 * group + 1, m] = np.inf
    for v in range(size):
        group = voxel_group[v]
        need[group] += member[v]
        held[group] += 1
        half = 2 * group + member[v]
        for m in range(size):
            least[half, m] = min(least[half, m], reduced[v, m])
    items = 0
    for group in range(groups):
        cursor[group] = items
        items += held[group] if 0 < need[group] < held[group] else 0
    load = bound = 0.0
    for m in by_cost:
        group = subcarrier_group[m]
        floor = min(least[2 * group, m], least[2 * group + 1, m])
        bound += floor
        if not 0 < need[group] < held[group]:
            paid[m] = need[group] > 0
            load += paid[m] * cost[m]
            continue
        i = cursor[group]
        cursor[group] += 1
        whole[i, _SUBCARRIER], whole[i, _GROUP_NEED], real[i, _COST] = m, need[group], cost[m]
        real[i, _IF_PAID], real[i, _IF_UNPAID] = (
            least[2 * group + 1, m] - floor,
            least[2 * group, m] - floor,
        )
    for i in range(items):
        whole[i, _GROUP_END] = cursor[subcarrier_group[whole[i, _SUBCARRIER]]]
        real[i + 1, _BEFORE] = real[i, _BEFORE] + real[i, _COST]
    later = 0.0
    for i in range(items - 1, -1, -1):
        real[i, _LATER] = later
        if i == 0 or whole[i - 1, _GROUP_END] == i:
            later += real[i + whole[i, _GROUP_NEED], _BEFORE] - real[i, _BEFORE]
    whole[0, _NEED], whole[0, _TRIED] = whole[0, _GROUP_NEED], 0
    real[0, _LOAD], real[0, _BOUND] = load, bound
    return items


@numba.njit(cache=True, inline="always")
def _next_child(
    whole: NDArray,
    real: NDArray,
    paid: NDArray,
    item: int,
    items: int,
    target: float,
    allowed: float,
    budget: int,
) -> tuple[int, int]:
    """Go on from `item` to the next full choice within the bounds: `items`, or -1 if none."""
    while 0 <= item < items and budget >= 0:
        tried = whole[item, _TRIED]
        if tried == 2:
            item -= 1
            continue
        budget -= 1
        whole[item, _TRIED] = tried + 1
        pay = (real[item, _IF_PAID] <= real[item, _IF_UNPAID]) == (tried == 0)
        need, end = whole[item, _NEED] - pay, whole[item, _GROUP_END]
        if need < 0 or item + 1 + need > end:
            continue
        load = real[item, _LOAD] + pay * real[item, _COST]
        bound = real[item, _BOUND] + real[item, _IF_PAID if pay else _IF_UNPAID]
        cheapest_rest = (
            real[item + 1 + need, _BEFORE] - real[item + 1, _BEFORE] + real[item, _LATER]
        )
        if load + cheapest_rest >= target or bound > allowed:
            continue
        paid[whole[item, _SUBCARRIER]] = pay
        item += 1
        whole[item, _NEED], whole[item, _TRIED] = (
            whole[item, _GROUP_NEED] if item == end else need,
            0,
        )
        real[item, _LOAD], real[item, _BOUND] = load, bound
    return item, budget


@numba.njit(cache=True, inline="always")
def _split(
    member: NDArray,
    paid: NDArray,
    voxel_group: NDArray,
    subcarrier_group: NDArray,
    depth: int,
    name: NDArray,
) -> None:
    """Number the groups of the next level: each present one, paid for and not."""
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


@numba.njit(cache=True)
def _read_pairing(voxel_group: NDArray, subcarrier_group: NDArray, chosen: NDArray) -> None:
    start = np.zeros(len(chosen), np.int64)
    for v in range(len(chosen)):
        m = start[voxel_group[v]]
        while subcarrier_group[m] != voxel_group[v]:
            m += 1
        chosen[v], start[voxel_group[v]] = m, m + 1
