"""One level of the search tree, which enumerates the sets of subcarriers that one agent may use.

An agent "pays for" the subcarriers that it transmits on, since their costs add to its load. The
levels above have split the subcarriers into groups, and the agent has to pay for a known number in
each group. The items of a level are the subcarriers of the groups in which that is neither none nor
all. They are stored in two preallocated tables, `int_table` [M + 1, 5] and `float_table` [M + 1,
7], so that the search allocates no memory.
"""

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.common.jit import compiled

# The columns of `int_table`: an item's subcarrier, the row after its group, the number that the
# agent pays for in that group, the number still to choose, and how many of the item's two options
# (paid and unpaid) have been tried.
_SUBCARRIER, _GROUP_END, _GROUP_NEED, _NEED, _TRIED = range(5)
# The columns of `float_table`. _BEFORE sums the costs of earlier items, and _LATER the cheapest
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
    int_table: NDArray,
    float_table: NDArray,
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
        int_table[i, _SUBCARRIER], int_table[i, _GROUP_NEED], float_table[i, _COST] = (
            m,
            need[group],
            cost[m],
        )
        float_table[i, _IF_PAID], float_table[i, _IF_UNPAID] = (
            least[2 * group + 1, m] - floor,
            least[2 * group, m] - floor,
        )
    for i in range(items):
        int_table[i, _GROUP_END] = cursor[subcarrier_group[int_table[i, _SUBCARRIER]]]
        float_table[i + 1, _BEFORE] = float_table[i, _BEFORE] + float_table[i, _COST]
    later = 0.0
    for i in range(items - 1, -1, -1):
        float_table[i, _LATER] = later
        if i == 0 or int_table[i - 1, _GROUP_END] == i:
            later += float_table[i + int_table[i, _GROUP_NEED], _BEFORE] - float_table[i, _BEFORE]
    int_table[0, _NEED], int_table[0, _TRIED] = int_table[0, _GROUP_NEED], 0
    float_table[0, LOAD], float_table[0, BOUND] = load, bound
    return items


@compiled(inline="always")
def next_child(
    int_table: NDArray,
    float_table: NDArray,
    paid: NDArray,
    item: int,
    items: int,
    target: float,
    allowed: float,
    budget: int,
) -> tuple[int, int]:
    """Resume the search at `item` for the next complete choice that satisfies the bounds.

    Returns `items` if there is such a choice and -1 if not, and the remaining `budget` of nodes.
    """
    while 0 <= item < items and budget >= 0:
        tried = int_table[item, _TRIED]
        if tried == 2:
            item -= 1
            continue
        budget -= 1
        int_table[item, _TRIED] = tried + 1
        pay = (float_table[item, _IF_PAID] <= float_table[item, _IF_UNPAID]) == (tried == 0)
        need, end = int_table[item, _NEED] - pay, int_table[item, _GROUP_END]
        if need < 0 or item + 1 + need > end:
            continue
        load = float_table[item, LOAD] + pay * float_table[item, _COST]
        bound = float_table[item, BOUND] + float_table[item, _IF_PAID if pay else _IF_UNPAID]
        cheapest_rest = (
            float_table[item + 1 + need, _BEFORE]
            - float_table[item + 1, _BEFORE]
            + float_table[item, _LATER]
        )
        if load + cheapest_rest >= target or bound > allowed:
            continue
        paid[int_table[item, _SUBCARRIER]] = pay
        item += 1
        int_table[item, _NEED], int_table[item, _TRIED] = (
            int_table[item, _GROUP_NEED] if item == end else need,
            0,
        )
        float_table[item, LOAD], float_table[item, BOUND] = load, bound
    return item, budget
