"""Fusion functions in nomographic form: pre-processing, a sum, and post-processing."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch

from airfusion_perception.common.errors import InputError
from airfusion_perception.features.voxels import Voxels

PoolingName = Literal["mean", "count_mean", "max", "sqrt", "geometric", "weighted"]
LOG_FLOOR = 1e-3  # added before the logarithm, since features can be 0
NORMS = (2, 4, 8, 16)
TRANSFORMS = ("linear", "log", *(f"power{p}" for p in NORMS))
NON_NEGATIVE = ("max", "geometric")  # the poolings that have no meaning for signed features


def transformed(values: torch.Tensor, transform: str) -> torch.Tensor:
    if transform == "linear":
        return values
    if transform == "log":
        return torch.log(values.clamp(min=0) + LOG_FLOOR)
    return values.double() ** int(transform.removeprefix("power"))  # float32 would overflow


@dataclass(frozen=True)
class Pooling:
    """Each agent applies `before`, the channel or `combine` adds, and the ego applies `after`."""

    name: PoolingName
    weights: tuple[float, ...] = ()  # `weighted`: the ego's first

    @property
    def transform(self) -> str:
        return {"sqrt": "power2", "geometric": "log"}.get(self.name, "linear")

    def before(self, voxels: Voxels) -> torch.Tensor:
        if self.name != "weighted":
            return transformed(voxels.values, self.transform)
        if len(self.weights) < voxels.agents or not any(self.weights):
            raise InputError(
                f"Weighted pooling needs link.weights for {voxels.agents} agents, the ego's first."
            )
        # Scaled so that no agent's symbols grow; `after` undoes it.
        shares = np.array(self.weights, float)[voxels.agent, None] / np.abs(self.weights).max()
        return voxels.values * voxels.on_device(shares)

    def combine(self, rows: torch.Tensor, slot: torch.Tensor, slots: int) -> torch.Tensor:
        """Pool `rows` [N, L] into [slots, L]. `slot` [N] is each row's destination."""
        total = rows.new_zeros(slots, rows.shape[1])
        if self.name == "max":
            return total.scatter_reduce(
                0, slot[:, None].expand_as(rows), rows, "amax", include_self=False
            )
        return total.index_add_(0, slot, rows)

    def after(self, total: torch.Tensor, count: torch.Tensor, agents: int) -> torch.Tensor:
        """Post-process the sums. `count` [V] counts each voxel's agents, and `agents` is K."""
        occupied, count = count[:, None] > 0, count.clamp(min=1)[:, None]
        if self.name == "mean":
            return total / agents
        if self.name == "count_mean":
            return total / count
        if self.name == "weighted":
            return total * float(np.abs(self.weights).max())
        if self.name == "geometric":
            return (torch.exp((total / count).clamp(max=20)) - LOG_FLOOR).clamp(min=0) * occupied
        return root(total, 2) if self.name == "sqrt" else total


def root(total: torch.Tensor, power: int) -> torch.Tensor:
    """The root of sums, and 0 where noise has made one negative."""
    positive = total > 0  # the root has no slope at 0
    return torch.where(positive, total, 1) ** (1 / power) * positive
