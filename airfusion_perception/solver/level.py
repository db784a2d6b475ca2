"""One level of the tree: the sets of subcarriers that one agent may pay for.

The levels above have split the subcarriers into groups, and the agent has to pay for a known number
in each. A level's items are the subcarriers of the groups where that is neither none nor all. They
are the rows of two tables, `whole` [M + 1, 5] of integers and `real` [M + 1, 7] of floats, so that
the search allocates nothing.
"""

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.common.jit import compiled

# The columns of `whole`: an item's subcarrier, the row after its group, how many the agent pays for
# in that group, how many of those are still to choose, and how many of the two choices were tried.
_SUBCARRIER, _GROUP_END, _GROUP_NEED, _NEED, _TRIED = range(5)
# The columns of `real`. _BEFORE sums the costs of earlier items, and _LATER the cheapest
# completion of later groups. _IF_PAID and _IF_UNPAID are what each choice adds to the Lagrangian
# bound. LOAD and BOUND are the agent's load and that bound after the choices for earlier items.
_BEFORE, _COST, _LATER, _IF_PAID, _IF_UNPAID, LOAD, BOUND = range(7)


@compiled(inline="always")
def open_level(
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
    """Fill the tables with the items, by group and then by cost, and return their count.

    `member` [V] says which voxels the agent sends, and `paid` [M] is set where it has no choice.
    """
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
    real[0, LOAD], real[0, BOUND] = load, bound
    return items


@compiled(inline="always")
def next_child(
    whole: NDArray,
    real: NDArray,
    paid: NDArray,
    item: int,
    items: int,
    target: float,
    allowed: float,
    budget: int,
) -> tuple[int, int]:
    """Search on from `item` for the next choice of all items that keeps within the bounds.

    Returns `items` if there is one and -1 if not, and what is left of the `budget` of nodes.
    """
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
        load = real[item, LOAD] + pay * real[item, _COST]
        bound = real[item, BOUND] + real[item, _IF_PAID if pay else _IF_UNPAID]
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
        real[item, LOAD], real[item, BOUND] = load, bound
    return item, budget
