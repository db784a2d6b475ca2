"""Voxelisation: the agents' points grouped into the pillars of the ego's grid."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.common.jit import compiled
from airfusion_perception.data.frames import Agent
from airfusion_perception.data.marks import with_marks
from airfusion_perception.geometry.grid import Grid

# (points [P, 4], grid, points per pillar) -> ascending cells [N], counts [N], sorted points
Voxeliser = Callable[[NDArray, Grid, int], tuple[NDArray, NDArray, NDArray]]


@dataclass(frozen=True)
class Pillars:
    """The occupied pillars of several agents, ordered by agent and then by cell.

    If the grid has height slices, each entry is one voxel instead of a whole pillar.
    """

    grid: Grid
    origins: NDArray  # [K, 3], the positions of the sensors
    agent: NDArray  # [N], the index of each pillar's agent
    cell: NDArray  # [N], its flat index in the grid
    count: NDArray  # [N], its number of points
    points: NDArray  # [sum(count), 4], one pillar after the other
    shifts_m: NDArray | None = None  # [K, 2], the offset of each agent's own grid from `grid`

    def centres(self) -> NDArray:
        """The (x, y, z) of the pillars' centres, [N, 3]."""
        xy = self.grid.centres(self.cell)
        if self.shifts_m is not None:
            xy += self.shifts_m[self.agent]
        return np.column_stack([xy, self.grid.centre_heights(self.cell)])


def voxelise(points: NDArray, grid: Grid, max_points: int) -> tuple[NDArray, NDArray, NDArray]:
    """The built-in `Voxeliser`. A full pillar keeps its first `max_points` points."""
    low = np.array(grid.range_m[:3], np.float32)
    size = np.array([grid.voxel_m, grid.voxel_m, grid.slice_m], np.float32)
    return _voxelise(points, low, size, (grid.slices, grid.height, grid.width), max_points)


def make_pillars(
    agents: Sequence[Agent],
    grid: Grid,
    max_points: int,
    voxeliser: Voxeliser = voxelise,
    merged: bool = False,
    marked: bool = False,
) -> Pillars:
    """Transform the agents' clouds into the ego's frame and group their points into pillars.

    With `merged`, all points are assigned to the first agent, as in early fusion. With `marked`,
    each helper first adds its marker points to its cloud.
    """
    agents = with_marks(agents) if marked else agents
    clouds = [points_in_grid(agent, grid) for agent in agents]
    if merged:
        turn = np.concatenate([np.linspace(0, 1, len(cloud)) for cloud in clouds])
        agents, clouds = agents[:1], [np.concatenate(clouds)[np.argsort(turn, kind="stable")]]
    parts = [voxeliser(cloud, grid, max_points) for cloud in clouds]
    cells, counts, points = zip(*parts, strict=True)
    return Pillars(
        grid=grid,
        origins=np.array([agent.to_ego[:3, 3] for agent in agents]),
        agent=np.repeat(np.arange(len(agents)), [len(cell) for cell in cells]),
        cell=np.concatenate(cells),
        count=np.concatenate(counts),
        points=np.concatenate(points),
    )


def join_pillars(frames: Sequence[Pillars]) -> Pillars:
    """Join the agents of several frames with grids of one size, to encode them as a batch."""
    firsts = np.cumsum([0] + [len(frame.origins) for frame in frames[:-1]])
    corners = np.array([frame.grid.range_m[:2] for frame in frames for _ in frame.origins])
    return Pillars(
        grid=frames[0].grid,
        origins=np.concatenate([frame.origins for frame in frames]),
        agent=np.concatenate(
            [frame.agent + first for frame, first in zip(frames, firsts, strict=True)]
        ),
        cell=np.concatenate([frame.cell for frame in frames]),
        count=np.concatenate([frame.count for frame in frames]),
        points=np.concatenate([frame.points for frame in frames]),
        shifts_m=corners - corners[0],
    )


def points_in_grid(agent: Agent, grid: Grid) -> NDArray:
    """The agent's points [P, 4] that lie within the grid, in the ego's frame.

    They are shuffled deterministically. A scan is ordered ring by ring, so a full pillar would
    otherwise keep only its highest points.
    """
    limits = np.array(grid.range_m, np.float32)
    return _shuffle(_transform_and_crop(agent.cloud, agent.to_ego.astype(np.float32), limits))


@compiled()
def _transform_and_crop(cloud: NDArray, transform: NDArray, limits: NDArray) -> NDArray:
    moved = np.empty((len(cloud), 4), np.float32)
    (xx, xy, xz, x0), (yx, yy, yz, y0), (zx, zy, zz, z0) = transform[0], transform[1], transform[2]
    x_min, y_min, z_min, x_max, y_max, z_max = limits
    kept = 0
    for i in range(len(cloud)):
        a, b, c = cloud[i, 0], cloud[i, 1], cloud[i, 2]
        x, y, z = (
            xx * a + xy * b + xz * c + x0,
            yx * a + yy * b + yz * c + y0,
            zx * a + zy * b + zz * c + z0,
        )
        if x_min < x < x_max and y_min < y < y_max and z_min < z < z_max:
            row = np.uintp(kept)
            moved[row, 0], moved[row, 1], moved[row, 2], moved[row, 3] = x, y, z, cloud[i, 3]
            kept += 1
    return moved[:kept]


@compiled()
def _shuffle(points: NDArray) -> NDArray:
    """Shuffle the points with a stride of the golden ratio, which spreads neighbours evenly."""
    total = len(points)
    step = max(int(total * 0.618), 1)
    while math.gcd(step, total) > 1:
        step += 1
    scattered = np.empty_like(points)
    source = 0
    for i in range(total):
        for axis in range(4):
            scattered[i, axis] = points[source, axis]
        source += step - total * (source + step >= total)
    return scattered


@compiled()
def _voxelise(
    points: NDArray, low: NDArray, size: NDArray, shape: tuple[int, int, int], max_points: int
) -> tuple[NDArray, NDArray, NDArray]:
    """A counting sort. It computes in float32 like spconv, so that border points match."""
    slices, height, width = shape
    tally = np.zeros(slices * height * width, np.int32)
    home = np.full(len(points), -1, np.int32)
    for i in range(len(points)):
        column, row = int((points[i, 0] - low[0]) / size[0]), int((points[i, 1] - low[1]) / size[1])
        layer = int((points[i, 2] - low[2]) / size[2]) if slices > 1 else 0
        cell = (layer * height + row) * width + column
        inside = 0 <= column < width and 0 <= row < height and 0 <= layer < slices
        if inside and tally[cell] < max_points:
            home[i] = cell
            tally[cell] += 1
    cells = np.flatnonzero(tally)
    counts = tally[cells].astype(np.int64)
    tally[cells] = np.cumsum(counts) - counts
    ordered = np.empty((counts.sum(), 4), np.float32)
    for i in range(len(points)):
        if home[i] >= 0:
            for axis in range(4):
                ordered[tally[home[i]], axis] = points[i, axis]
            tally[home[i]] += 1
    return cells, counts, ordered
