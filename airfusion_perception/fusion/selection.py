"""Which voxels a helper sends first, and how many it has time for."""

from bisect import bisect_left
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.features.voxels import Voxels


def merit(voxels: Voxels) -> NDArray:
    """Each row's priority [N]. Where a model gives none, the strongest features come first."""
    if voxels.priority is not None:
        return voxels.priority
    return voxels.values.detach().float().square().sum(dim=1).cpu().numpy()


def queues(agent: NDArray, priority: NDArray) -> dict[int, NDArray]:
    """For each agent that has rows, their indices with the highest priority first."""
    order = np.lexsort((-priority, agent))
    senders, starts = np.unique(agent[order], return_index=True)
    return dict(zip(senders.tolist(), np.split(order, starts[1:]), strict=False))


def longest_start(queue: NDArray, fits: Callable[[NDArray], bool]) -> NDArray:
    """As many of the first rows of `queue` as fit. `fits` gets them in ascending order."""
    if fits(np.sort(queue)):
        return queue
    lengths = range(1, len(queue))
    return queue[: bisect_left(lengths, True, key=lambda n: not fits(np.sort(queue[:n])))]


def best_that_fit(voxels: Voxels, fits: Callable[[int, NDArray], bool]) -> Voxels:
    """Each agent's best rows, for as long as `fits(agent, their ascending cells)` holds."""
    if all(fits(k, voxels.cell[voxels.agent == k]) for k in voxels.senders()):
        return voxels
    keep = np.zeros(len(voxels.cell), bool)
    for k, queue in queues(voxels.agent, merit(voxels)).items():
        keep[longest_start(queue, lambda rows: fits(k, voxels.cell[rows]))] = True  # noqa: B023
    return voxels.take(keep)
