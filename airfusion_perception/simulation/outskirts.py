"""Clutter for untidy scenes: cars parked off the road, among shrubs and behind railings.

On a tidy street, position alone identifies the cars, since only they stand on the road. These
scenes remove that cue. The parameter ranges are plausible guesses and were not fitted to data.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.geometry.boxes import box_coordinates
from airfusion_perception.simulation.fleet import draw_real_vehicle
from airfusion_perception.simulation.land import Land
from airfusion_perception.simulation.mesh import Mesh, blob, block, foliage, join
from airfusion_perception.simulation.traffic import Vehicle

Rng = np.random.Generator
_MAX_SLOPE_DEG = 6
_MARGIN_M = 0.2  # the free space around a vehicle
_KERB_M = 0.3  # lower triangles are kept even under a vehicle
_PANEL_M = 3.0


def draw_yards(rng: Rng, land: Land) -> Iterator[Vehicle]:
    """Draw rows of parked vehicles beside the roads, where the ground is level enough."""
    for _ in range(rng.integers(4, 12)):
        road, along = land.roads[rng.integers(len(land.roads))], rng.uniform(-110, 90)
        across = rng.choice([-1, 1]) * (road.half_width_m + 1 + 35 * rng.random() ** 2)
        askew = rng.choice([0, 0, np.pi / 2, rng.uniform(0, np.pi)])
        for _ in range(rng.integers(1, 7)):
            size, mesh = draw_real_vehicle(rng)
            taken_m = size[0] * abs(np.cos(askew)) + size[1] * np.sin(askew)
            yaw = askew + np.pi * rng.integers(2) + rng.normal(0, 0.04)
            parked = Vehicle(size, mesh, road, along + taken_m / 2, across, yaw, 0.0)
            x, y, heading = parked.place(0)[:, None]
            level = np.abs(land.stand(x, y, heading)[0, [3, 5]]).max() < _MAX_SLOPE_DEG
            if level and land.clearance(x, y)[0] > 0:
                yield parked
            along += taken_m + rng.uniform(0.5, 1.5) + 6 * (rng.random() < 0.2)


def draw_undergrowth(rng: Rng, land: Land) -> Iterator[Mesh]:
    """Draw thickets beside the roads, and railings beside or between the lanes."""
    for _ in range(rng.integers(4, 20)):
        road, count = land.roads[rng.integers(len(land.roads))], rng.integers(2, 14)
        away_m = road.half_width_m + 2 + 40 * rng.random() ** 2
        along = rng.uniform(-110, 110) + rng.normal(0, rng.uniform(2, 14), count)
        across = rng.choice([-1, 1]) * away_m + rng.normal(0, rng.uniform(0.2, 5), count)
        x, y, heading = road.place(along, across)
        for pose in land.upright(x, y, heading)[land.clearance(x, y) > 1]:
            yield _shrub(rng).moved(pose)
    for _ in range(rng.integers(1, 7)):
        road = land.roads[rng.integers(len(land.roads))]
        beside_m = rng.choice([-1, 1]) * (road.half_width_m + rng.uniform(-0.3, 12) * rng.random())
        across = road.median_at if rng.random() < 0.3 else beside_m
        along = rng.uniform(-130, 60) + _PANEL_M * np.arange(rng.integers(3, 40))
        x, y, heading = road.place(along, across)
        free = np.ones(len(along), bool)
        for other in land.roads:
            free &= other is road or other.clearance(x, y) > _PANEL_M
        panel = _railing(rng)
        yield from map(panel.moved, land.upright(x, y, heading)[free])


def worn(rng: Rng, scenery: Mesh, land: Land) -> Mesh:
    """`scenery`, whose first triangles are the ground, with dark asphalt and bright patches.

    At long range only the patches return rays, which gives isolated points with no ground nearby.
    """
    ground, reflectivity = len(land.mesh().triangles), np.array(scenery.reflectivity)
    bright = rng.random(ground) < rng.uniform(0, 0.08)
    reflectivity[:ground] = np.where(bright, 0.4, 0.004 * 40 ** rng.random())
    return Mesh(scenery.vertices, scenery.triangles, reflectivity)


def cleared(scenery: Mesh, land: Land, swept: NDArray) -> Mesh:
    """`scenery` without the triangles whose centres lie in the vehicles' boxes `swept` [N, 7]."""
    middles = scenery.vertices[scenery.triangles].mean(axis=1)
    kept = np.ones(len(middles), bool)
    for box, floor in zip(swept, land.height(*swept[:, :2].T), strict=True):
        near = np.flatnonzero(np.abs(middles[:, 0] - box[0]) < box[3])
        along, across = np.abs(box_coordinates(middles[near], box[None]))[..., 0]
        inside = (along < box[3] / 2 + _MARGIN_M) & (across < box[4] / 2 + _MARGIN_M)
        up = middles[near, 2] - floor
        kept[near[inside & (up > _KERB_M) & (up < box[5] + _MARGIN_M)]] = False
    return Mesh(scenery.vertices, scenery.triangles[kept], np.asarray(scenery.reflectivity)[kept])


def _shrub(rng: Rng) -> Mesh:
    """A low bush, a clipped one, or a young tree."""
    size, kind = rng.uniform([0.8, 0.8, 0.5], [4.5, 3, 2.4]), rng.random()
    if kind < 0.2:
        shrub = blob(rng, [0, 0, -0.1], size, 0.1)
    elif kind < 0.65:
        shrub = foliage(rng, [0, 0, 0], size, int(rng.integers(10, 120)))
    else:
        trunk_m = rng.uniform(0.6, 2.6)
        crown = foliage(rng, [0, 0, trunk_m], size + 1, int(rng.integers(30, 160)))
        shrub = join([block([0, 0, 0], [0.15, 0.15, trunk_m + 0.5]), crown])
    return shrub.painted(rng.uniform(0.05, 0.5))


def _railing(rng: Rng) -> Mesh:
    """One panel: a post, two rails, and bars between them."""
    height, thickness = rng.uniform([0.7, 0.02], [1.9, 0.07])
    rails = [block([0, 0, z], [_PANEL_M, 0.04, 1.5 * thickness]) for z in (0.2, height - 0.1)]
    places = np.linspace(-_PANEL_M / 2, _PANEL_M / 2, rng.integers(2, 12))
    bars = [block([x, 0, 0.2], [thickness, thickness, height - 0.3]) for x in places[1:-1]]
    post = block([places[0], 0, 0], [0.1, 0.1, height])
    return join([post, *rails, *bars]).painted(rng.uniform(0.05, 0.7))
