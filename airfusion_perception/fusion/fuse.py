"""One frame's features through a scheme, to the voxels that the ego has afterwards."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.typing import NDArray

from airfusion_perception.fusion.analogue import send_over_air
from airfusion_perception.fusion.arrival import Arrival, Occasion, arrive_intact
from airfusion_perception.fusion.digital import send_digitally
from airfusion_perception.fusion.link import LinkReport, PoolingName, Radio, Voxels
from airfusion_perception.fusion.pooling import Pooling
from airfusion_perception.fusion.selection import select
from airfusion_perception.fusion.statistics import FeatureStatistics


@dataclass(frozen=True)
class Pooled:
    cell: NDArray  # [V], ascending
    values: torch.Tensor  # [V, L]
    count: NDArray  # [V], the agents in each voxel


@dataclass(frozen=True)
class Fusion:
    own: Voxels  # the ego's rows that did not go through the link
    arrival: Arrival
    agents: int  # the paper's K: the ego and the helpers that were let in

    def pooled(self) -> Pooled:
        """What arrived and the ego's own features, pooled together."""
        arrival, own, pooling = self.arrival, self.own, self.arrival.pooling
        cell, slot = np.unique(np.r_[arrival.cell, own.cell], return_inverse=True)
        rows = torch.cat([arrival.total, pooling.before(own)])
        count = np.bincount(
            np.searchsorted(cell, np.r_[arrival.sent.cell, own.cell]), minlength=len(cell)
        )
        total = pooling.combine(rows, own.on_device(slot), len(cell))
        values = pooling.after(total, own.on_device(count), self.agents)
        return Pooled(cell, values.to(own.values.dtype), count)

    def without_own(self) -> "Fusion":
        return replace(self, own=self.own.take(np.zeros(len(self.own.cell), bool)))

    def block_errors(self, block_voxels: int) -> NDArray:
        """The AirComp error of each block: the mean square distance from exact pooling.

        A digital scheme has no blocks, so its voxels are taken in raster runs of the same size.
        """
        arrival = self.arrival
        exact = arrive_intact(arrival.sent, replace(arrival.pooling, norm=None), arrival.report)
        got, ideal = self.pooled(), replace(self, arrival=exact).pooled()
        slot = self.own.on_device(np.searchsorted(got.cell, ideal.cell))
        squares = got.values.index_add(0, slot, ideal.values, alpha=-1).square().mean(dim=1)
        per_voxel = squares.cpu().numpy()[np.searchsorted(got.cell, arrival.cell)]
        block = (
            arrival.schedule.plan.block
            if arrival.schedule
            else np.arange(len(per_voxel)) // block_voxels
        )
        return np.bincount(block, per_voxel) / np.bincount(block)


def fuse(
    voxels: Voxels,
    radio: Radio,
    pooling_name: PoolingName,
    statistics: FeatureStatistics,
    occasion: Occasion,
) -> Fusion:
    """Select, send and receive. `pooling_name` holds unless the link names another."""
    pooling = Pooling(radio.link.pooling or pooling_name, weights=radio.link.weights)
    if radio.scheme == "ego_only":
        chosen = np.zeros(len(voxels.cell), bool)
    else:
        chosen = voxels.agent > 0 if radio.scheme == "perfect" else select(voxels, radio)
    offered = voxels.take(chosen)
    if radio.scheme == "perfect" or not chosen.any():
        arrival = arrive_intact(offered, pooling, LinkReport(cells_sent=np.unique(offered.cell)))
    else:
        send = send_digitally if radio.scheme.startswith("digital") else send_over_air
        arrival = send(offered, radio, pooling, statistics, occasion)
    refused = set(arrival.report.left_out)
    own = voxels.take((voxels.agent == 0) & (~chosen | (0 in refused)))
    return Fusion(
        own, arrival, 1 if radio.scheme == "ego_only" else voxels.agents - len(refused - {0})
    )
