"""The paper's Algorithm 2, used to count the solutions that it enumerates (Table 1).

This version favours clarity. `solve(method="optimal")` finds the same optimum much faster.
"""

import heapq
import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Group = tuple[list[int], list[int]]  # voxels, and as many subcarriers


@dataclass(frozen=True)
class Enumeration:
    """The best pairing that Algorithm 2 found for one block, and the work that it took."""

    subcarrier: NDArray  # [V]
    objective: float
    solutions: int  # the leaves that were visited: the paper's N_sol
    proven: bool


def enumerate_solutions(
    sparsity: NDArray, cost: NDArray, max_solutions: int = 100_000
) -> Enumeration:
    """Solve one block by depth-first search of the compact tree.

    `sparsity` is bool [K, V], and `cost` is finite [K, M]. After `max_solutions` leaves, the search
    stops and returns the best pairing so far with `proven=False`.
    """
    agents, size = cost.shape
    voxels = sparsity.shape[1]
    square = np.pad(sparsity.astype(bool), ((0, 0), (0, size - voxels)))
    psi = [np.sort(cost[k])[: square[k].sum()].sum() for k in range(agents)]
    order = np.argsort(np.negative(psi), kind="stable")
    search = _Search(square[order].tolist(), cost[order].tolist(), max_solutions)
    search.visit([(list(range(size)), list(range(size)))], [])
    subcarrier = np.empty(size, int)
    for members, subcarriers in search.best_leaf:
        subcarrier[members] = subcarriers
    return Enumeration(
        subcarrier[:voxels], search.best_below[0], search.solutions, not search.gave_up
    )


def solution_space(sparsity: NDArray) -> int:
    """The number of leaves of a square block's compact tree: M! / prod(subset size!)."""
    sizes = Counter(map(bytes, np.ascontiguousarray(sparsity.T))).values()
    return math.factorial(sparsity.shape[1]) // math.prod(map(math.factorial, sizes))


class _Search:
    def __init__(
        self, sparsity: list[list[bool]], cost: list[list[float]], max_solutions: int
    ) -> None:
        self.sparsity, self.cost, self.max_solutions = sparsity, cost, max_solutions
        self.solutions, self.gave_up = 0, False
        self.best_leaf: list[Group] = []
        # For each node on the path: the best objective of its sub-tree, over the agents below it
        self.best_below = [math.inf] * len(cost)

    def visit(self, groups: list[Group], path: list[float]) -> None:
        """`path` holds the local objectives from the root down to this node."""
        depth = len(path)
        if depth == len(self.cost):
            self.solutions += 1
            if max(path) < self.best_below[0]:
                self.best_leaf = groups
            self.best_below = [min(best, max(path[d:])) for d, best in enumerate(self.best_below)]
            return
        self.best_below[depth] = math.inf
        for local, child in _children(groups, self.sparsity[depth], self.cost[depth]):
            if self._can_prune([*path, local]):
                return
            if self.solutions >= self.max_solutions:
                self.gave_up = True
                return
            self.visit(child, [*path, local])
            if self._can_prune([*path, local]):
                return

    def _can_prune(self, path: list[float]) -> bool:
        """Whether the branch can be pruned, by Proposition 1 at the root or 2 below it."""
        return any(local >= best for local, best in zip(path, self.best_below, strict=False))


def _children(
    groups: list[Group], member: list[bool], cost: list[float]
) -> Iterator[tuple[float, list[Group]]]:
    """Lazily generate the solutions of P4 in ascending order of cost.

    A child is described by the cost ranks of the subcarriers that the agent uses in each group. Its
    successors move one of those subcarriers to the next rank.
    """
    ranked = [sorted(subcarriers, key=cost.__getitem__) for _, subcarriers in groups]
    halves = [
        ([v for v in voxels if member[v]], [v for v in voxels if not member[v]])
        for voxels, _ in groups
    ]
    first = tuple(tuple(range(len(inside))) for inside, _ in halves)
    queue = [
        (sum(cost[row[r]] for row, ranks in zip(ranked, first, strict=True) for r in ranks), first)
    ]
    seen = {first}
    while queue:
        local, picks = heapq.heappop(queue)
        child: list[Group] = []
        for row, ranks, (inside, outside) in zip(ranked, picks, halves, strict=True):
            child.append((inside, [row[r] for r in ranks]))
            child.append((outside, [m for r, m in enumerate(row) if r not in ranks]))
        yield local, [group for group in child if group[0]]
        for g, (row, ranks) in enumerate(zip(ranked, picks, strict=True)):
            for i, r in enumerate(ranks):
                if r + 1 < len(row) and r + 1 not in ranks:
                    moved = (*picks[:g], (*ranks[:i], r + 1, *ranks[i + 1 :]), *picks[g + 1 :])
                    if moved not in seen:
                        seen.add(moved)
                        heapq.heappush(queue, (local + cost[row[r + 1]] - cost[row[r]], moved))
