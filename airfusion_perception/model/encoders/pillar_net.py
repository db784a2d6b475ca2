"""PointPillars' first stage: a linear map of each point, and the maximum over each pillar."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import nn

from airfusion_perception.data.pillars import Pillars
from airfusion_perception.model.encoders.hull import ROAD_M, Hull, raised_hull
from airfusion_perception.model.padding import RowLinear

POINT_WIDTH = 32
VIEW_WIDTH = 6
OUTLINE_WIDTH = 16


@dataclass(frozen=True)
class PillarTensors:
    """`Pillars` on a device."""

    points: torch.Tensor  # [P, 4]
    pillar: torch.Tensor  # [P], the index of each point's pillar
    count: torch.Tensor  # [N]
    centre: torch.Tensor  # [N, 3]
    agent: torch.Tensor  # [N]
    cell: torch.Tensor  # [N]
    origins: torch.Tensor  # [K, 3]

    @classmethod
    def of(cls, pillars: Pillars, device: torch.device) -> "PillarTensors":
        arrays = (
            pillars.points,
            np.repeat(np.arange(len(pillars.cell)), pillars.count),
            pillars.count,
            pillars.centres().astype(np.float32),
            pillars.agent,
            pillars.cell,
            pillars.origins.astype(np.float32),
        )
        return cls(*(torch.as_tensor(array, device=device) for array in arrays))

    def offsets(self) -> torch.Tensor:
        """Each point's offset from its pillar's mean point, and from its centre: [P, 6]."""
        xyz = self.points[:, :3]
        mean = torch.zeros_like(self.centre).index_add_(0, self.pillar, xyz) / self.count[:, None]
        return xyz.repeat(1, 2) - torch.cat([mean, self.centre], 1).index_select(0, self.pillar)

    def maximum(self, rows: torch.Tensor) -> torch.Tensor:
        """The maximum over each pillar's points of `rows` [P, C]: [N, C]."""
        return group_max(rows, self.pillar, len(self.count))


class _PillarMax(torch.autograd.Function):
    """`scatter_reduce` with a backward pass that is ten times as fast on a CPU.

    Each point that attains a maximum gets the whole gradient, so that ties need not be counted.
    """

    @staticmethod
    def forward(ctx: Any, rows: torch.Tensor, pillar: torch.Tensor, pillars: int) -> torch.Tensor:
        top = rows.new_full((pillars, rows.shape[1]), -torch.inf)
        top.scatter_reduce_(0, pillar[:, None].expand_as(rows), rows, "amax")
        ctx.save_for_backward(rows, pillar, top)
        return top

    @staticmethod
    def backward(ctx: Any, *gradients: torch.Tensor) -> tuple[torch.Tensor, None, None]:
        rows, pillar, top = ctx.saved_tensors
        attains = top.index_select(0, pillar).eq_(rows)
        return attains.mul_(gradients[0].contiguous().index_select(0, pillar)), None, None


def group_max(rows: torch.Tensor, group: torch.Tensor, groups: int) -> torch.Tensor:
    """The maximum of each group's rows, [groups, C]. It is minus infinity for an empty one."""
    return _PillarMax.apply(rows, group, groups)


class RelativePillarNet(nn.Module):
    """Describes each pillar by its points' shape and by how the sensor looks at it.

    It uses no absolute x or y, so that crops and any range work alike, and no intensity, which
    differs from one LiDAR to the next.
    """

    width = POINT_WIDTH + VIEW_WIDTH

    def __init__(self) -> None:
        super().__init__()
        self.linear = RowLinear(3, POINT_WIDTH, bias=False)

    def forward(self, pillars: PillarTensors, voxel_m: float) -> torch.Tensor:
        shape = self._shape(pillars, voxel_m)
        sight = pillars.centre - pillars.origins.index_select(0, pillars.agent)
        distance = sight[:, :2].norm(dim=1, keepdim=True).clamp(min=1)
        count = pillars.count[:, None].float()
        view = [
            sight[:, :2] / distance,
            sight[:, 2:] / 2,
            distance.log() - 3,
            count.log() - 1,
            1 / count,
        ]
        return torch.cat([shape, torch.cat(view, dim=1).to(shape.dtype)], dim=1)

    def _shape(self, pillars: PillarTensors, voxel_m: float) -> torch.Tensor:
        offsets = pillars.points[:, :3] - pillars.centre.index_select(0, pillars.pillar)
        offsets[:, :2] *= 1 / voxel_m
        return pillars.maximum(self.linear(offsets))


class ExactPillarNet(RelativePillarNet):
    """A `RelativePillarNet` that always computes in fp32, with compiled code on a CPU."""

    def _shape(self, pillars: PillarTensors, voxel_m: float) -> torch.Tensor:
        with torch.autocast(pillars.points.device.type, enabled=False):
            if not pillars.points.is_cpu:
                return super()._shape(pillars, voxel_m)
            directions = self.linear.weight / pillars.points.new_tensor([voxel_m, voxel_m, 1])
            return Hull.apply(directions, pillars.points, pillars.count, pillars.centre)


def outline(pillars: PillarTensors, voxel_m: float) -> torch.Tensor:
    """How far each pillar's points reach from its centre, in 16 horizontal directions: [N, 16].

    The unit is a quarter of a voxel. The road is left out, since it would hide where a car ends.
    """
    points = pillars.points
    angle = torch.arange(OUTLINE_WIDTH, device=points.device) * (2 * np.pi / OUTLINE_WIDTH)
    directions = torch.stack([angle.cos(), angle.sin(), 0 * angle], dim=1) * (4 / voxel_m)
    if points.is_cpu:
        return raised_hull(directions, points, pillars.count, pillars.centre)
    return _outline_by_rows(directions, pillars)


def _outline_by_rows(directions: torch.Tensor, pillars: PillarTensors) -> torch.Tensor:
    xyz = pillars.points[:, :3]
    highest, below = pillars.maximum(torch.stack([xyz[:, 2], -xyz[:, 2]], dim=1)).unbind(1)
    on_road = xyz[:, 2] < torch.minimum(ROAD_M - below, highest - ROAD_M)[pillars.pillar]
    with torch.autocast(xyz.device.type, enabled=False):
        reach = (xyz - pillars.centre[pillars.pillar]) @ directions.T
    return pillars.maximum(reach.masked_fill_(on_road[:, None], -torch.inf))
