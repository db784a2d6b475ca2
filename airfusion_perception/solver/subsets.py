"""Greedy and refined pairing by homogeneous subsets, for wide blocks and for several antennas.

The voxels of a subset have the same senders, so only the subset that each subcarrier serves has to
be chosen: `serves` [M]. Blocks are square, and the dummy voxels form a subset with no sender.
"""

import math

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.common.jit import compiled

_RUN = 32
_DEAD = np.finfo(float).max  # the cost of a dead subcarrier, since infinity marks a taken one
_SHIFTS_PER_AGENT = 7  # in a wide block
_MAX_SWAPS = 6000  # the swaps that a narrow block may try, which covers all pairs many times
_COST_CAP = 1e6


@compiled()
def find_subsets(sparsity: NDArray) -> tuple[NDArray, NDArray]:
    """Group the voxels of `sparsity` [K, V] by their senders.

    Returns the senders of each subset, bool [Q, K], and each voxel's subset [V].
    """
    agents, voxels = sparsity.shape
    subset, name, subsets = np.zeros(voxels, np.int64), np.empty(2 * voxels, np.int64), 1
    for k in range(agents):
        name[:], subsets = -1, 0
        for v in range(voxels):
            half = 2 * subset[v] + sparsity[k, v]
            if name[half] < 0:
                name[half], subsets = subsets, subsets + 1
            subset[v] = name[half]
    patterns = np.empty((subsets, agents), np.bool_)
    for v in range(voxels):
        for k in range(agents):
            patterns[subset[v], k] = sparsity[k, v]
    return patterns, subset


@compiled()
def pair_greedily_by_subset(patterns: NDArray, subset: NDArray, cost: NDArray) -> NDArray:
    """Algorithm 1, with the same result as `pair_greedily` but faster on wide blocks.

    Each subset caches its best subcarrier in every run of `_RUN` subcarriers, and scans a run again
    only when the cached one has been taken.
    """
    agents, size = cost.shape
    runs, subsets = -(-size // _RUN), len(patterns)
    chosen, taken = np.empty(size, np.int64), np.zeros(size, np.bool_)
    worst, members = np.zeros((subsets, size)), np.zeros(subsets, np.int64)
    for q in range(subsets):
        for k in range(agents):
            if patterns[q, k]:
                members[q] += 1
                for m in range(size):
                    worst[q, m] = max(worst[q, m], min(cost[k, m], _DEAD))
    least, best = np.empty((subsets, runs)), np.full((subsets, runs), -1)
    for crowd in range(agents, -1, -1):
        for v in range(size):
            q = subset[v]
            if members[q] != crowd:
                continue
            run = 0
            while best[q, runs - 1] < 0 and run < runs:  # its first voxel looks through all runs
                best[q, run], least[q, run] = _best_free(worst, q, taken, run)
                run += 1
            while True:
                run, lowest = 0, np.inf
                for other in range(runs):
                    if least[q, other] < lowest:
                        run, lowest = other, least[q, other]
                m = best[q, run]
                free, taken[m] = not taken[m], True
                best[q, run], least[q, run] = _best_free(worst, q, taken, run)
                if free:
                    break
            chosen[v] = m
    return chosen


@compiled(inline="always")
def _best_free(worst: NDArray, q: int, taken: NDArray, run: int) -> tuple[int, float]:
    best, least = 0, np.inf
    for m in range(run * _RUN, min((run + 1) * _RUN, len(taken))):
        here = np.inf if taken[m] else worst[q, m]
        best, least = m if here < least else best, min(here, least)
    return best, least


@compiled()
def swap_subsets(patterns: NDArray, subset: NDArray, cost: NDArray, start: NDArray) -> NDArray:
    """Improve the pairing `start` [M] by swaps that lower the 16-norm of the loads.

    `cost` [M, Q, K] is each sender's cost if a subcarrier serves a subset, or [M, 1, K] if it is
    the same for all subsets. Each round tries to swap every subcarrier with the one at a fixed
    offset. A narrow block cycles through all offsets until none helps. A wide block needs only a
    few, since many partners are nearly as good as the best. The result is never worse than `start`.
    """
    size, rows, agents = cost.shape
    serves, voxel = np.empty(size, np.int64), np.empty(size, np.int64)
    for v in range(size):
        serves[start[v]], voxel[start[v]] = subset[v], v
    loads, slope, change, best = np.empty(agents), np.empty(agents), np.empty(agents), start.copy()
    least = _heaviest(patterns, cost, serves, loads)
    if not 0 < least < np.inf:
        return best
    # Scaling prevents overflow in the 16th powers, and gives dead subcarriers a finite cost.
    cost, member = np.minimum(cost / least, _COST_CAP), patterns.astype(np.float64)
    shifts, least = size // 2, _heaviest(patterns, cost, serves, loads)
    stride, quiet = max(int(0.382 * shifts), 1), 0
    while math.gcd(stride, shifts) > 1:
        stride += 1
    for turn in range(max(_SHIFTS_PER_AGENT * max(agents, 3), _MAX_SWAPS // size)):
        if quiet >= shifts or not least:
            break
        shift, unit, quiet = 1 + turn * stride % shifts, loads.max(), quiet + 1
        norm = _norm(loads, unit, slope)
        for m in range(size):
            n = m + shift - size * (m + shift >= size)
            p, q, tangent = serves[m], serves[n], 0.0
            i, j = min(p, rows - 1), min(q, rows - 1)
            for k in range(agents):
                change[k] = member[p, k] * (cost[n, i, k] - cost[m, i, k])
                change[k] += member[q, k] * (cost[m, j, k] - cost[n, j, k])
                tangent += slope[k] * change[k]
            if tangent >= 0:  # the norm is convex, so it cannot fall if its tangent does not
                continue
            trial = 0.0
            for k in range(agents):
                trial += ((loads[k] + change[k]) / unit) ** 16
            if trial < norm * (1 - 1e-9):
                for k in range(agents):
                    loads[k] += change[k]
                serves[m], serves[n], voxel[m], voxel[n] = q, p, voxel[n], voxel[m]
                norm, quiet = _norm(loads, unit, slope), 0
                if norm < 1e-48:  # the running sums have lost their precision
                    _heaviest(patterns, cost, serves, loads)
                    break
        if loads.max() < least * (1 - 1e-9):
            least = loads.max()
            for m in range(size):
                best[voxel[m]] = m
    return best


@compiled()
def _heaviest(patterns: NDArray, cost: NDArray, serves: NDArray, loads: NDArray) -> float:
    """Fill `loads` [K] and return the largest."""
    for k in range(len(loads)):
        loads[k] = 0.0
        for m, q in enumerate(serves):
            loads[k] += cost[m, min(q, cost.shape[1] - 1), k] if patterns[q, k] else 0.0
    return loads.max()


@compiled(inline="always")
def _norm(loads: NDArray, unit: float, slope: NDArray) -> float:
    """The sum of the loads' 16th powers. `slope` [K] becomes its gradient, up to a factor."""
    norm = 0.0
    for k in range(len(loads)):
        slope[k] = (loads[k] / unit) ** 15
        norm += slope[k] * loads[k] / unit
    return norm
