"""Cars, vans and lorries with random proportions. Each stands on the origin and faces +x."""

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.simulation.mesh import Mesh, block, join, loft


def draw_vehicle(rng: np.random.Generator, even_length_share: float) -> tuple[NDArray, Mesh]:
    """Draw a CARLA-like vehicle: its labelled length, width and height, and a smaller mesh."""
    kind = rng.random()
    if kind < 0.015:
        size = rng.uniform([5.2, 2.2, 2.3], [8.0, 2.7, 3.4])
        return size, lorry_body(rng, size)
    if kind < 0.06:
        size = rng.uniform([4.4, 1.9, 1.9], [6.0, 2.3, 2.6])
        return size, car_body(rng, size, bonnet=rng.uniform(0.04, 0.18), boot=0.0)
    length = rng.uniform(3.6, 5.4) if rng.random() < even_length_share else rng.normal(4.65, 0.3)
    width = np.clip(2.0 + 0.16 * (length - 4.5) + rng.normal(0, 0.09), 1.7, 2.3)
    height = rng.uniform(1.28, 1.68) if rng.random() < 0.85 else rng.uniform(1.68, 1.92)
    saloon = rng.random() < (0.7 if length > 4.4 and height < 1.68 else 0.15)
    boot = rng.uniform(0.08, 0.2) if saloon else rng.uniform(0, 0.04)
    size = np.array([length, width, height])
    return size, car_body(rng, size, bonnet=rng.uniform(0.17, 0.33), boot=boot)


def car_body(
    rng: np.random.Generator, size: NDArray, bonnet: float, boot: float, tight: bool = False
) -> Mesh:
    """A car's mesh, built from cross-sections. `bonnet` and `boot` are fractions of the length.

    CARLA's boxes include the mirrors. A `tight` box ends at the doors, and the mirrors stick out.
    """
    length, box_width, height = size * [rng.uniform(0.97, 1), 1, rng.uniform(0.95, 1)]
    half = box_width / 2 * (rng.uniform(0.95, 1) if tight else rng.uniform(0.83, 0.98))
    floor, waist = rng.uniform(0.14, 0.32), height * rng.uniform(0.55, 0.7)
    rear_glass, windscreen = rng.uniform(0.04, 0.16) + boot / 2, rng.uniform(0.1, 0.2)
    tail, nose = waist * rng.uniform(0.85, 1.05), waist * rng.uniform(0.68, 0.92)
    tail_top, nose_top = rng.uniform(0.6, 0.95) * tail, rng.uniform(0.65, 0.92) * nose
    roof = (0.03 + boot + rear_glass, 1 - bonnet - windscreen)
    stations = np.array(
        [0, 0.025, 0.03 + boot, roof[0], np.mean(roof), roof[1], 1 - bonnet, 0.965, 1]
    )
    top = np.array(
        [tail_top, tail, waist * 1.05, height * 0.96, height, height * 0.96, waist, nose, nose_top]
    )
    ends = rng.uniform([0.55, 0.84, 0.78, 0.4], [0.9, 0.98, 0.96, 0.85])
    side = half * np.interp(stations, [0, 0.025, 0.18, 0.8, 0.965, 1], [*ends[:2], 1, 1, *ends[2:]])
    low = floor + np.interp(stations, [0, 0.12, 0.88, 1], [rng.uniform(0, 0.2), 0, 0, 0.05])
    belt = np.minimum(waist, top - 0.06)
    lean = np.where(top > waist * 1.1, rng.uniform(0.6, 0.85), 0.85)
    y = np.column_stack([side * 0.94, side, side * rng.uniform(0.9, 1), side * lean, side * 0.35])
    z = np.column_stack([low, (low + belt) / 2, belt, top - 0.04, top])
    y, z = np.hstack([y, -y[:, ::-1]]), np.hstack([z, z[:, ::-1]])
    x = np.broadcast_to((stations[:, None] - 0.5) * length, y.shape)
    parts = [loft(np.stack([x, y, z], axis=-1)), *wheels(rng, length, half)]
    if rng.random() < 0.5:
        at = (0.45 - bonnet) * length
        parts.append(block([at, 0, waist], [0.12, box_width + 0.2 * tight, 0.13]))
    return join(parts)


def lorry_body(rng: np.random.Generator, size: NDArray) -> Mesh:
    """A lorry's mesh, with a cab and a load, that fits `size` (length, width, height)."""
    length, width, height = size
    cab, deck = rng.uniform(1.5, 2.1), rng.uniform(0.6, 1.0)
    cab_size = [cab, width * 0.88, height * rng.uniform(0.7, 0.95) - 0.4]
    load_size = [length - cab - 0.15, width * 0.96, height - deck]
    return join(
        [
            block([(length - cab) / 2, 0, 0.4], cab_size, taper=0.85),
            block([(load_size[0] - length) / 2, 0, deck], load_size),
            block([0, 0, 0.4], [length * 0.95, width * 0.6, deck]),
            *wheels(rng, length, width * 0.46),
        ]
    )


def wheels(rng: np.random.Generator, length: float, half_width: float) -> list[Mesh]:
    """The four wheels of a vehicle of this length and half width, in metres."""
    radius, axle = rng.uniform(0.29, 0.4), length * rng.uniform(0.27, 0.33)
    angle = np.arange(8) * np.pi / 4
    rim = np.column_stack([np.cos(angle), np.zeros(8), 1 + np.sin(angle)]) * radius
    wheel = np.stack([rim - [0, 0.11, 0], rim + np.array([0, 0.11, 0])])
    track = half_width - 0.12
    return [loft(wheel + np.array([x, y, 0])) for x in (-axle, axle) for y in (-track, track)]
