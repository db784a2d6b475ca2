"""What the ego has after an exchange. It holds nothing that was not sensed there or delivered."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.typing import NDArray

from airfusion_perception.data.pillars import Pillars
from airfusion_perception.features.pooling import Pooling
from airfusion_perception.features.voxels import Voxels
from airfusion_perception.geometry.detections import Detections


@dataclass(frozen=True)
class Pooled:
    """One fused feature vector for each voxel."""

    cell: NDArray  # [V], ascending
    values: torch.Tensor  # [V, L]
    count: NDArray  # [V], the agents in each voxel


@dataclass(frozen=True)
class ReceivedFeatures:
    """The sums that arrived for V voxels, and the ego's own features, not yet pooled."""

    own: Voxels  # the ego's rows that did not go through the link
    cell: NDArray  # [V], ascending
    total: torch.Tensor  # [V, L], the senders' `pooling.before`, combined
    count: NDArray  # [V], the senders that occupy each voxel
    # [V], the linear SNR that the ego expects of one sender's feature. It is infinite where there
    # is no noise, and 0 where a voxel was listed and no feature was sent.
    feature_snr: NDArray
    pooling: Pooling
    agents: int  # the paper's K: the ego and the helpers, except those whose data was lost
    separate: Voxels | None = None  # each sender's own rows, if they arrived one by one

    @classmethod
    def exactly(
        cls, own: Voxels, rows: Voxels, pooling: Pooling, agents: int
    ) -> "ReceivedFeatures":
        """`rows` have arrived one by one and with no noise."""
        cell, slot, count = np.unique(rows.cell, return_inverse=True, return_counts=True)
        total = pooling.combine(pooling.before(rows), rows.on_device(slot), len(cell))
        return cls(own, cell, total, count, np.full(len(cell), np.inf), pooling, agents, rows)

    @classmethod
    def alone(cls, own: Voxels) -> "ReceivedFeatures":
        """One agent's rows, as if it were an ego with no help."""
        own = replace(own, agents=1, agent=np.zeros_like(own.agent))
        return cls.exactly(own, own.none(), Pooling("count_mean"), agents=1)

    def pooled(self) -> Pooled:
        """What arrived and the ego's own features, pooled together."""
        own, pooling = self.own, self.pooling
        cell, slot = np.unique(np.r_[self.cell, own.cell], return_inverse=True)
        rows = torch.cat([self.total, pooling.before(own)])
        count = np.bincount(slot, np.r_[self.count, np.ones(len(own.cell))]).astype(int)
        total = pooling.combine(rows, own.on_device(slot), len(cell))
        values = pooling.after(total, own.on_device(count), self.agents)
        return Pooled(cell, values.to(own.values.dtype), count)

    def with_cells_joined(self) -> "ReceivedFeatures":
        """Where a cell has arrived several times, the ego adds up what the air has not."""
        if (np.diff(self.cell) > 0).all():
            return self
        cell, slot = np.unique(self.cell, return_inverse=True)
        total = self.pooling.combine(self.total, self.own.on_device(slot), len(cell))
        with np.errstate(divide="ignore"):
            snr = 1 / np.bincount(slot, 1 / self.feature_snr)
        count = np.bincount(slot, self.count).astype(int)
        return replace(self, cell=cell, total=total, count=count, feature_snr=snr)

    def without_own(self) -> "ReceivedFeatures":
        return replace(self, own=self.own.none())


# Features to pool; the ego's points with those that arrived; or its boxes merged with the helpers'
Received = ReceivedFeatures | Pillars | Detections
