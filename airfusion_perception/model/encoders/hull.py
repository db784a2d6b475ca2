"""The support functions of pillars' points, computed on a CPU without a tensor for each point."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from airfusion_perception.common.jit import compiled

ROAD_M = 0.15


class Hull(torch.autograd.Function):
    """How far each pillar's points reach in C directions [C, 3]: [N, C].

    `points` [P, 4] are in the order of their pillars, which have `count` [N] of them, and are
    measured from each pillar's `centre` [N, 3]. All are float32 on the CPU.
    """

    @staticmethod
    def forward(
        ctx: Any,
        directions: torch.Tensor,
        points: torch.Tensor,
        count: torch.Tensor,
        centre: torch.Tensor,
    ) -> torch.Tensor:
        xyz, counts, centres = ctx.arrays = [
            t.contiguous().numpy() for t in (points, count, centre)
        ]
        ctx.directions = directions.detach().T.contiguous().numpy()
        reach = torch.from_numpy(_reach(ctx.directions, xyz, counts, centres, 0.0))
        ctx.save_for_backward(reach)
        return reach

    @staticmethod
    def backward(ctx: Any, *gradients: torch.Tensor) -> tuple[torch.Tensor, None, None, None]:
        reach, wanted = (t.detach().contiguous().numpy() for t in (*ctx.saved_tensors, *gradients))
        points, count, centre = ctx.arrays
        slopes = _slopes(ctx.directions, points, count, centre, reach, wanted)
        return torch.from_numpy(slopes).T, None, None, None


def raised_hull(
    directions: torch.Tensor, points: torch.Tensor, count: torch.Tensor, centre: torch.Tensor
) -> torch.Tensor:
    """`Hull` without its gradient, and without the points that may be on the road.

    It drops the points within `ROAD_M` of their pillar's lowest point, but not of its highest.
    """
    arrays = (t.contiguous().numpy() for t in (directions.T, points, count, centre))
    by_axis, xyz, counts, centres = arrays
    return torch.from_numpy(_reach(by_axis, xyz, counts, centres, ROAD_M))


@compiled()
def _reach(
    directions: NDArray, points: NDArray, count: NDArray, centre: NDArray, road_m: float
) -> NDArray:
    reach = np.full((len(count), directions.shape[1]), -np.inf, np.float32)
    along_x, along_y, along_z = directions[0], directions[1], directions[2]
    end = 0
    for n in range(len(count)):
        start, end, top = end, end + count[n], reach[n]
        lowest, highest, road = np.float32(np.inf), np.float32(-np.inf), np.float32(road_m)
        for p in range(start, end):
            lowest, highest = min(lowest, points[p, 2]), max(highest, points[p, 2])
        for p in range(start, end):
            if points[p, 2] < min(lowest + road, highest - road):
                continue
            x, y, z = _offset(points, p, centre, n)
            for c in range(len(top)):
                value = x * along_x[c] + y * along_y[c] + z * along_z[c]
                top[c] = value if value > top[c] else top[c]
    return reach


@compiled()
def _slopes(
    directions: NDArray,
    points: NDArray,
    count: NDArray,
    centre: NDArray,
    reach: NDArray,
    gradient: NDArray,
) -> NDArray:
    """The gradient of the directions, [3, C]. Each point that attains a maximum gets all of it."""
    width = directions.shape[1]
    along_x, along_y, along_z = directions[0], directions[1], directions[2]
    by_x, by_y, by_z, share = np.zeros((4, width), np.float32)
    end = 0
    for n in range(len(count)):
        start, end, top, wanted = end, end + count[n], reach[n], gradient[n]
        for p in range(start, end):
            x, y, z = _offset(points, p, centre, n)
            for c in range(width):
                value = x * along_x[c] + y * along_y[c] + z * along_z[c]
                share[c] = wanted[c] * np.float32(value >= top[c])
            for c in range(width):
                by_x[c] += share[c] * x
                by_y[c] += share[c] * y
                by_z[c] += share[c] * z
    return np.stack((by_x, by_y, by_z))


@compiled(inline="always")
def _offset(points: NDArray, p: int, centre: NDArray, n: int) -> tuple[float, float, float]:
    return points[p, 0] - centre[n, 0], points[p, 1] - centre[n, 1], points[p, 2] - centre[n, 2]
