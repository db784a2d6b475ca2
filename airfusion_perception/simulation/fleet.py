"""Vehicles for physical scenes: real sizes, tight boxes, glass and paint.

Each mesh stands at the origin and faces +x.
"""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from airfusion_perception.simulation.mesh import Mesh, block, join
from airfusion_perception.simulation.vehicles import car_body, lorry_body, wheels

Rng = np.random.Generator
DARK_SHARE = 0.3
GLASS_REFLECTIVITY = 0.0001  # glass reflects specularly, so almost no light returns


def draw_real_vehicle(rng: Rng) -> tuple[NDArray, Mesh]:
    """Draw a vehicle: its labelled length, width and height without mirrors, and its mesh."""
    kind = rng.random()
    make = _bus if kind < 0.035 else _lorry if kind < 0.075 else _van if kind < 0.15 else _car
    return make(rng)


def _car(rng: Rng) -> tuple[NDArray, Mesh]:
    length = rng.uniform(3.3, 5.2) if rng.random() < 0.35 else rng.normal(4.55, 0.25)
    tall = rng.random() < 0.35
    width = 1.8 + 0.15 * (length - 4.5) + 0.04 * tall + rng.normal(0, 0.045)
    height = rng.uniform(1.58, 1.88) if tall else rng.uniform(1.38, 1.56)
    saloon = not tall and length > 4.3 and rng.random() < 0.75
    boot = rng.uniform(0.08, 0.18) if saloon else rng.uniform(0, 0.04)
    size = np.array([length, width, height])
    body = car_body(rng, size, bonnet=rng.uniform(0.18, 0.3), boot=boot, tight=True)
    seats = [block([x * length, 0, 0.4], [0.25, 0.7 * width, 0.55 * height]) for x in (-0.2, 0)]
    inside = join(seats).painted(rng.uniform(0.02, 0.15))
    return size, join(
        [_paint_and_glaze(rng, body, 0.5 * height, _window_posts(size, [-0.08], 0.39)), inside]
    )


def _van(rng: Rng) -> tuple[NDArray, Mesh]:
    height = rng.uniform(1.8, 2.6)
    size = rng.normal([2.3 * height, 0.95 + 0.45 * height, height], [0.3, 0.05, 0])
    body = car_body(rng, size, bonnet=rng.uniform(0.05, 0.18), boot=0.0, tight=True)
    sill_m = height if rng.random() < 0.5 else height / 2  # half of them have no windows
    return size, _paint_and_glaze(rng, body, sill_m, _window_posts(size, [-0.2, 0.1], 0.4))


def _lorry(rng: Rng) -> tuple[NDArray, Mesh]:
    size = rng.uniform([5.0, 1.9, 2.2], [6.5, 2.3, 3.0])
    if rng.random() < 0.45:
        size = rng.uniform([6.5, 2.3, 2.8], [12.0, 2.55, 3.9])
    return size, lorry_body(rng, size).painted(rng.uniform(0.08, 0.7))


def _bus(rng: Rng) -> tuple[NDArray, Mesh]:
    """A bus. Its lower body, windows and roof are separate layers, so that one can be glass."""
    length, width, height = size = rng.uniform([7.0, 2.3, 2.7], [12.5, 2.55, 3.5])
    levels = np.array([0.3, 0.42 * height, 0.86 * height, height])
    layers = [
        block([0, 0, low], [length, width, high - low], taper)
        for low, high, taper in zip(levels[:-1], levels[1:], (1, 0.99, 0.94), strict=True)
    ]
    body = join([*layers, *wheels(rng, length, width / 2)])
    return size, _paint_and_glaze(
        rng, body, 0.4 * height, _window_posts(size, np.linspace(-0.49, 0.49, 7), 0.5)
    )


def _window_posts(size: NDArray, along: ArrayLike, across: float) -> list[Mesh]:
    """The posts between the side windows, placed at fractions of the length and the width."""
    return [
        block(size * [x, side * across, 0.4], [0.14, 0.04, 0.5 * size[2]])
        for x in np.asarray(along)
        for side in (-1, 1)
    ]


def _paint_and_glaze(rng: Rng, body: Mesh, sill_m: float, pillars: list[Mesh]) -> Mesh:
    """Paint the body, and turn its tall, steep faces above the sill into windows.

    Rays pass through clear panes. Tinted panes return almost none of them.
    """
    corners = body.vertices[body.triangles]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    steep = np.abs(normals[:, 2]) < 0.95 * np.linalg.norm(normals, axis=1)
    z = corners[..., 2]
    glass = steep & (z.min(axis=1) > sill_m) & (np.ptp(z, axis=1) > 0.16 * z.max())
    dark = rng.random() < DARK_SHARE
    paint = 0.001 * 40 ** rng.random() if dark else rng.uniform(0.08, 0.7)
    solid = ~(glass & (rng.random(len(z)) < rng.random()))
    reflectivity = np.where(glass, GLASS_REFLECTIVITY, paint)
    glazed = Mesh(body.vertices, body.triangles[solid], reflectivity[solid])
    return join([glazed, *(pillar.painted(paint) for pillar in pillars)])
