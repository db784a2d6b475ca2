"""Sparse voxel features."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.typing import NDArray


@dataclass(frozen=True)
class Voxels:
    """The sparse features of one frame: a row for each agent and cell that it occupies.

    Rows are ordered by agent, then by cell, and agent 0 is the ego. The indices stay on the host,
    where the solver needs them.
    """

    agents: int
    agent: NDArray  # [N]
    cell: NDArray  # [N]
    values: torch.Tensor  # [N, L]
    score: NDArray | None = None  # [N], how likely a row is part of a vehicle
    priority: NDArray | None = None  # [N], an agent sends its highest first
    worth: NDArray | None = None  # [N], compared with the threshold in place of the score, if set

    def take(self, keep: NDArray) -> "Voxels":
        """A copy of the rows where the mask `keep` [N] is true."""
        rows = np.flatnonzero(keep)
        return replace(
            self,
            agent=self.agent[rows],
            cell=self.cell[rows],
            values=self.values.index_select(0, self.on_device(rows)),
            score=None if self.score is None else self.score[rows],
            priority=None if self.priority is None else self.priority[rows],
            worth=None if self.worth is None else self.worth[rows],
        )

    def none(self) -> "Voxels":
        """An empty `Voxels` with the same number of features, on the same device."""
        return self.take(np.zeros(0, bool))

    def senders(self) -> list[int]:
        """The agents that have a row."""
        return np.bincount(self.agent).nonzero()[0].tolist()

    def sparsity(self, cell: NDArray) -> NDArray:
        """The paper's S, bool [K, V]. `cell` [V] must be ascending and include every row's cell."""
        sparsity = np.zeros((self.agents, len(cell)), bool)
        sparsity[self.agent, np.searchsorted(cell, self.cell)] = True
        return sparsity

    def on_device(self, array: NDArray) -> torch.Tensor:
        """`array` as a tensor on the device of `values`. Floats also get their dtype."""
        dtype = self.values.dtype if array.dtype.kind == "f" else None
        return torch.as_tensor(array, dtype=dtype, device=self.values.device)
