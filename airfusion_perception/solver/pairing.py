"""`solve`, which validates a batch of blocks and passes it to the compiled pairing methods."""

from abc import abstractmethod
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from airfusion_perception.common.errors import InputError, nearest
from airfusion_perception.common.jit import compiled
from airfusion_perception.common.launchers import usable_cores
from airfusion_perception.common.settings import Plugin
from airfusion_perception.solver.greedy import pair_greedily
from airfusion_perception.solver.power import agent_loads
from airfusion_perception.solver.refine import pair_refined
from airfusion_perception.solver.subsets import find_subsets, pair_greedily_by_subset, swap_subsets

METHODS = ("naive", "vanilla", "greedy", "refined", "optimal")
NODE_BUDGET = 20_000_000
_CHUNK = 16
_MAX_NARROW_BLOCK = 64  # up to this many subcarriers, `refined` tries every swap


@dataclass(frozen=True)
class Pairing:
    """The result of `solve` for each block. A block's SNR is the power divided by its `objective`.

    Attributes:
        subcarrier: int [..., V], each voxel's subcarrier. They are distinct within a block.
        objective: float [...], the heaviest agent's load: the sum of its voxels' costs.
        proven: bool [...], whether the search showed that no pairing is better.

    Examples:
        >>> from airfusion_perception.solver import solve
        >>> result = solve([[True, True]], [[4.0, 1.0, 2.0]])
        >>> sorted(result.subcarrier.tolist()), float(result.objective), bool(result.proven)
        ([1, 2], 3.0, True)
    """

    subcarrier: NDArray  # int [..., V], distinct within a block
    objective: NDArray  # float [...], the heaviest agent's load, in the costs' unit
    proven: NDArray  # bool [...], whether the search showed that no pairing is better
    balanced: bool = False  # whether the method evens out the agents' loads


class PairingRule(Plugin):
    """The base class for your own pairing rule. Its pydantic fields are its settings.

    Examples:
        >>> import numpy as np
        >>> from airfusion_perception.solver import PairingRule, solve
        >>> class Cheapest(PairingRule):
        ...     def pair(self, sparsity, cost):
        ...         return np.argsort(cost.sum(axis=1))[:, : sparsity.shape[2]]
        >>> solve([[True, True]], [[4.0, 1.0, 2.0]], Cheapest()).subcarrier
        array([1, 2])
    """

    @abstractmethod
    def pair(self, sparsity: NDArray, cost: NDArray) -> NDArray:
        """Each voxel's subcarrier, int [B, V], from `sparsity` [B, K, V] and `cost` [B, K, M].

        The subcarriers have to be distinct within each of the B blocks.
        """


def solve(
    sparsity: ArrayLike,
    cost: ArrayLike,
    method: str | PairingRule = "optimal",
    *,
    node_budget: int = NODE_BUDGET,
    threads: int | None = None,
) -> Pairing:
    """Pair voxels with subcarriers so that the heaviest agent's load is small (problem P2).

    Args:
        sparsity: bool [..., K, V], whether agent k sends voxel v.
        cost: float [..., K, M] with V <= M: N0 / |h|^2 in any unit. Infinity marks a dead
            subcarrier, which `refined` and `optimal` avoid whenever some pairing can.
        method: `vanilla` pairs in order. `naive` does too, but every agent sends every voxel.
            `greedy` is Algorithm 1, `refined` adds swaps, and `optimal` is exact.
        node_budget: the number of search nodes per block after which `optimal` returns its best
            pairing so far with `proven=False`. The other methods always give `proven=False`.
        threads: how many blocks `optimal` solves at once. By default, one for each usable core.

    Raises:
        ValueError: If the shapes do not match, a cost is negative or NaN, or `method` is unknown.

    Examples:
        Two agents send a voxel each, and each gets the subcarrier that is cheap for it:

        >>> from airfusion_perception.solver import solve
        >>> solve([[True, False], [False, True]], [[9.0, 1.0], [2.0, 9.0]]).subcarrier
        array([1, 0])
    """
    pattern, costs = _checked(sparsity, cost)
    if not isinstance(method, PairingRule) and method not in METHODS:
        raise InputError(f"method={method!r} is not a choice. {nearest(str(method), METHODS)}")
    if node_budget < 0 or (threads is not None and threads < 1):
        raise InputError("node_budget cannot be negative, and threads has to be at least 1.")
    *batch, agents, voxels = pattern.shape
    blocks, subcarriers = int(np.prod(batch)), costs.shape[-1]
    pattern = pattern.reshape(blocks, agents, voxels)
    costs = np.array(costs.reshape(blocks, agents, subcarriers), order="C")
    proven = np.zeros(blocks, bool)
    if isinstance(method, PairingRule):
        chosen = _apply_rule(method, pattern, costs)
    elif method in ("naive", "vanilla"):
        chosen = np.tile(np.arange(voxels), (blocks, 1))
        pattern = pattern | (method == "naive")
    else:
        square = np.zeros(costs.shape, bool)
        square[..., :voxels] = pattern
        chosen = np.empty((blocks, subcarriers), np.int64)
        if method == "optimal":
            _search_blocks(square, costs, int(min(node_budget, 2**62)), threads, chosen, proven)
        elif subcarriers > _MAX_NARROW_BLOCK:
            for b in range(blocks):
                chosen[b] = _pair_wide(square[b], costs[b], method == "refined")
        else:
            _pair_blocks(square, costs, method == "refined", chosen)
        chosen = chosen[:, :voxels]
    objective = agent_loads(pattern, costs, chosen).max(axis=-1)
    return Pairing(
        chosen.reshape(*batch, voxels),
        objective.reshape(batch),
        proven.reshape(batch),
        balanced=method in ("refined", "optimal"),
    )


def _checked(sparsity: ArrayLike, cost: ArrayLike) -> tuple[NDArray, NDArray]:
    pattern, costs = np.asarray(sparsity), np.asarray(cost)
    shapes = f"sparsity has shape {pattern.shape} and cost has shape {costs.shape}"
    if min(pattern.ndim, costs.ndim) < 2 or pattern.shape[:-1] != costs.shape[:-1]:
        raise InputError(f"{shapes}. They have to be [..., K, V] and [..., K, M].")
    if pattern.shape[-2] < 1:
        raise InputError(f"{shapes}. There has to be at least one agent.")
    if pattern.shape[-1] > costs.shape[-1]:
        raise InputError(
            f"{shapes}: more voxels than subcarriers. Cut them into blocks with V <= M."
        )
    if pattern.dtype != bool and not np.isin(pattern, (0, 1)).all():
        raise InputError("sparsity has to be boolean, or hold only 0 and 1.")
    if costs.dtype.kind not in "fiu":
        raise InputError(f"cost has to be real, as N0 / |h|^2 is, and not {costs.dtype}.")
    if not (costs >= 0).all():
        wrong = "NaN" if np.isnan(costs).any() else "a negative value"
        raise InputError(
            f"cost holds {wrong}. Costs are at least 0; mark a dead subcarrier with inf."
        )
    return pattern.astype(bool, copy=False), costs.astype(np.float64, copy=False)


def _apply_rule(rule: PairingRule, pattern: NDArray, costs: NDArray) -> NDArray:
    chosen = np.asarray(rule.pair(pattern, costs))
    if (
        chosen.shape != pattern.shape[::2]
        or chosen.dtype.kind not in "iu"
        or ((chosen < 0) | (chosen >= costs.shape[-1])).any()
        or (np.diff(np.sort(chosen)) == 0).any()
    ):
        raise InputError(
            f"{type(rule).__name__}.pair has to return integers of shape {pattern.shape[::2]}, "
            f"below {costs.shape[-1]} and distinct within each block."
        )
    return chosen.astype(np.int64)


@compiled()
def _pair_blocks(sparsity: NDArray, cost: NDArray, refined: bool, chosen: NDArray) -> None:
    for b in range(len(cost)):
        pairing = (
            pair_refined(sparsity[b], cost[b]) if refined else pair_greedily(sparsity[b], cost[b])
        )
        for v in range(len(pairing)):
            chosen[b, v] = pairing[v]


def _pair_wide(sparsity: NDArray, cost: NDArray, refined: bool) -> NDArray:
    patterns, subset = find_subsets(sparsity)
    chosen = pair_greedily_by_subset(patterns, subset, cost)
    if not refined:
        return chosen
    if cost.max() == np.inf and agent_loads(sparsity, cost, chosen).max() == np.inf:
        return pair_refined(sparsity, cost)  # it avoids dead subcarriers by an assignment
    return swap_subsets(patterns, subset, cost.T[:, None].copy(), chosen)


def _search_blocks(
    sparsity: NDArray,
    cost: NDArray,
    budget: int,
    threads: int | None,
    chosen: NDArray,
    proven: NDArray,
) -> None:
    """Run the optimal search in threads, even for one block, so that Ctrl-C can interrupt it."""
    from airfusion_perception.solver.optimal import pair_optimally

    stop = np.zeros(1, np.int64)

    def search(start: int, end: int) -> Any:
        part = slice(start, end)
        return pair_optimally(sparsity[part], cost[part], budget, stop, chosen[part], proven[part])

    search(0, 0)  # compile here, where Ctrl-C can reach it
    starts = range(0, len(cost), _CHUNK)
    with ThreadPoolExecutor(threads or usable_cores()) as pool:
        try:
            list(pool.map(search, starts, [start + _CHUNK for start in starts]))
        finally:
            stop[0] = 1
