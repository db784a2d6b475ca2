"""Static objects beside the roads. Many have the size of a car, to make detection hard."""

from collections.abc import Callable, Iterator

import numpy as np

from airfusion_perception.simulation.land import REACH_M, Land, Road
from airfusion_perception.simulation.mesh import Mesh, blob, block, foliage, join, loft

Rng = np.random.Generator
_GROUND = (0.0, 0.0, -0.1)


def draw_scenery(rng: Rng, land: Land) -> Mesh:
    """Draw the ground and all static objects as one mesh, with the ground's triangles first."""
    parts = [land.mesh()]
    for road in land.roads:
        if road.median_m:
            top = rng.choice([0.15, rng.uniform(0.5, 1.2)])
            width = road.median_m * 0.8 if top < 0.2 else rng.uniform(0.2, 0.6)
            parts += _strip(rng, land, road, road.median_at, width, -0.2, top)
        for side in (-1, 1):
            parts += _edges(rng, land, road, side)
            for make, count, nearest_m, farthest_m in _roadside_objects(rng, land.rural):
                parts += _scatter(rng, land, road, side, make, count, (nearest_m, farthest_m))
    return join(parts)


def _edges(rng: Rng, land: Land, road: Road, side: int) -> Iterator[Mesh]:
    """The pavement, guard rail, and wall, hedge or fence on one side of a road."""
    edge = road.half_width_m
    if rng.random() < (0.25 if land.rural else 0.9):
        width = rng.uniform(1.5, 6)
        yield from _strip(
            rng, land, road, side * (edge + width / 2), width, -0.3, rng.uniform(0.1, 0.25)
        )
    if rng.random() < (0.55 if land.rural else 0.2):
        top, across = rng.uniform(0.6, 1.1), side * (edge + rng.uniform(0.2, 1))
        yield from _strip(rng, land, road, across, 0.12, top - rng.uniform(0.25, 0.5), top, 0.2)
    if rng.random() < 0.5:
        across, width = side * (edge + rng.uniform(1.5, 10)), rng.choice([0.1, 0.4, 1.2])
        yield from _strip(rng, land, road, across, width, -0.5, rng.uniform(0.5, 2.8), 0.4)


def _strip(
    rng: Rng,
    land: Land,
    road: Road,
    across: float,
    width: float,
    low: float,
    high: float,
    gaps: float = 0.0,
) -> Iterator[Mesh]:
    """A beam along the road. It stops at other roads, and a fraction `gaps` of it is missing."""
    along = np.arange(-REACH_M, REACH_M, 2.0)
    x, y, _ = road.place(along[:, None], across + np.array([-1, 1, 1, -1]) * width / 2)
    rings = np.stack([x, y, land.height(x, y) + np.array([low, low, high, high])], axis=-1)
    present = np.repeat(rng.random(len(along)) >= gaps, rng.integers(2, 12))[: len(along)]
    for other in land.roads:
        if other is not road:
            present &= other.clearance(x, y).min(axis=1) > 1.0
    for start, stop in np.flatnonzero(np.diff(present, prepend=False, append=False)).reshape(-1, 2):
        if stop - start > 1:
            yield loft(rings[start:stop])


def _scatter(
    rng: Rng,
    land: Land,
    road: Road,
    side: int,
    make: Callable[[Rng], Mesh],
    count: int,
    band_m: tuple[float, float],
) -> Iterator[Mesh]:
    away = band_m[0] + (band_m[1] - band_m[0]) * rng.random(count) ** 2
    x, y, heading = road.place(rng.normal(0, 60, count), side * (road.half_width_m + away))
    askew = np.where(rng.random(count) < 0.3, rng.uniform(0, np.pi, count), 0)
    for pose in land.upright(x, y, heading + askew):
        thing = make(rng).moved(pose)
        low = thing.vertices[thing.vertices[:, 2] < pose[2, 3] + 2.6]
        if land.clearance(low[:, 0], low[:, 1]).min(initial=1) > 0.1:
            yield thing


def _roadside_objects(
    rng: Rng, rural: bool
) -> Iterator[tuple[Callable[[Rng], Mesh], int, float, float]]:
    """For each kind of roadside object: its factory, count and range of distances from the road."""
    for make, in_town, in_country, (nearest_m, farthest_m) in (
        (_building, 22, 3, (8, 35)),
        (_pole, 20, 8, (0.4, 3)),
        (_tree, 12, 24, (1.5, 35)),
        (_bush, 16, 30, (1.5, 30)),
        (_rock, 2, 20, (2, 30)),
        (_furniture, 30, 6, (0.7, 14)),
        (_container, 8, 4, (2, 25)),
        (_shelter, 3, 1, (2, 8)),
    ):
        yield (
            make,
            int(rng.integers(0, (in_country if rural else in_town) + 1)),
            nearest_m,
            farthest_m,
        )


def _building(rng: Rng) -> Mesh:
    length, depth, height = rng.uniform([6, 6, 3], [30, 18, 18])
    parts = [block([0, 0, -4], [length, depth, height + 4])]
    for _ in range(rng.integers(0, 5)):  # steps, bays and pillars
        base = [rng.uniform(-0.5, 0.5) * length, rng.choice([-0.5, 0.5]) * depth, -0.5]
        parts.append(block(base, rng.uniform([0.4, 0.6, 1], [5, 4, 4])))
    return join(parts)


def _pole(rng: Rng) -> Mesh:
    thickness, height = rng.uniform(0.08, 0.45), rng.uniform(1, 8)
    sign = block([0, 0, height - 0.4], [0.08, rng.uniform(0.2, 1.6), rng.uniform(0.4, 1.2)])
    return join([block(_GROUND, [thickness, thickness, height]), sign])


def _tree(rng: Rng) -> Mesh:
    thickness, trunk, crown = rng.uniform([0.2, 1.0, 2], [0.7, 4, 6])
    leaves = foliage(rng, [0, 0, trunk], [crown] * 3, int(rng.integers(60, 300)))
    return join([block(_GROUND, [thickness, thickness, trunk + crown / 2]), leaves])


def _bush(rng: Rng) -> Mesh:
    size = rng.uniform([0.7, 0.7, 0.5], [5, 2.6, 2.3])
    if rng.random() < 0.6:
        return foliage(rng, _GROUND, size, int(rng.integers(30, 250)))
    return blob(rng, _GROUND, size, 0.12)


def _rock(rng: Rng) -> Mesh:
    return blob(rng, [0, 0, -0.4], rng.uniform([1, 1, 0.8], [7, 4, 3.5]), rng.uniform(0.05, 0.25))


def _furniture(rng: Rng) -> Mesh:
    """A bin, a bench, a cabinet or a person."""
    return block(_GROUND, rng.uniform([0.3, 0.3, 0.5], [2.0, 1.0, 2.1]), rng.uniform(0.6, 1))


def _container(rng: Rng) -> Mesh:
    return block(_GROUND, rng.uniform([1.5, 1.0, 0.6], [7, 3, 3]), rng.uniform(0.9, 1.1))


def _shelter(rng: Rng) -> Mesh:
    length, depth, height = rng.uniform([2.5, 1.2, 2.1], [5.5, 2.2, 2.8])
    walls = [block([x * length / 2, 0, 0], [0.08, depth, height]) for x in (-1, 1)]
    back = block([0, rng.choice([-0.5, 0.5]) * depth, 0.2], [length, 0.08, height - 0.2])
    return join([*walls, back, block([0, 0, height], [length, depth, 0.1])])
