"""Objects at the edge of a street: parked cars, and unlabelled people, bicycles and cones."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.geometry.boxes import box_coordinates
from airfusion_perception.geometry.poses import pose_matrix
from airfusion_perception.simulation.fleet import draw_real_vehicle
from airfusion_perception.simulation.land import BAY_M, PARKING_LANE_M, Land
from airfusion_perception.simulation.mesh import Mesh, block, join, loft
from airfusion_perception.simulation.traffic import Vehicle

Rng = np.random.Generator


def draw_parked(rng: Rng, land: Land) -> Iterator[Vehicle]:
    """Draw a row of parked cars on each shoulder that is wide enough, parallel or in bays."""
    for road in land.roads:
        bays = road.shoulder_m >= BAY_M
        for side in (-1, 1) if road.shoulder_m >= PARKING_LANE_M else ():
            along = rng.uniform(-70, 40)
            for _ in range(rng.integers(0, 9)):
                size, mesh = draw_real_vehicle(rng)
                taken_m, depth_m = size[1::-1] if bays else size[:2]
                across = side * (road.half_width_m - depth_m / 2 - rng.uniform(0.1, 0.3))
                x, y, _ = road.place(along + taken_m / 2, across)
                others = [other.clearance(x, y) for other in land.roads if other is not road]
                yaw = np.pi * (rng.choice([-0.5, 0.5]) if bays else side < 0) + rng.normal(0, 0.03)
                if depth_m < road.shoulder_m and min(others, default=np.inf) > 6:
                    yield Vehicle(size, mesh, road, along + taken_m / 2, across, yaw, 0.0)
                along += taken_m + rng.uniform(0.6, 1.5) + 6 * (rng.random() < 0.25)


def draw_bystanders(rng: Rng, land: Land, swept: NDArray) -> list[Mesh]:
    """Draw groups of people, bicycles and cones that avoid the vehicles' boxes `swept` [N, 7]."""
    placed = []
    for _ in range(rng.integers(2, 8 if land.rural else 22)):
        # The object, the largest group, the distance beyond the kerb, the spacing along and across
        make, most, beyond_m, step_m = (
            (_person, 5, (-2.0, 5.0), (0.7, 0.6)),
            (_rider, 4, (-3.0, 0.0), (1.6, 0.9)),
            (_parked_bicycle, 7, (1.0, 4.0), (0.7, 0.05)),
            (_cone, 6, (-3.0, 0.0), (2.0, 0.1)),
        )[rng.choice(4, p=[0.4, 0.35, 0.15, 0.1])]
        road, count = land.roads[rng.integers(len(land.roads))], rng.integers(1, most + 1)
        along = rng.normal(0, 30) + step_m[0] * np.arange(count)
        across = road.half_width_m + rng.uniform(*beyond_m) + rng.normal(0, step_m[1], count)
        x, y, heading = road.place(along, rng.choice([-1, 1]) * across)
        ahead, aside = box_coordinates(np.column_stack([x, y]), swept)
        near = (np.abs(ahead) < swept[:, 3] / 2 + 1) & (np.abs(aside) < swept[:, 4] / 2 + 1)
        poses = land.upright(x, y, heading + rng.normal(0, 0.2, count))
        thing = make(rng).painted(rng.uniform(0.04, 0.5))
        placed += [thing.moved(pose) for pose in poses[~near.any(axis=1)]]
    return placed


def _person(rng: Rng) -> Mesh:
    tall, stride, girth = rng.uniform([1.45, 0, 0.85], [1.9, 0.25, 1.25])
    legs = [block([s * stride, s * 0.1, 0], [0.15, 0.15, 0.48 * tall]) for s in (-1, 1)]
    trunk = block([0, 0, 0.48 * tall], [0.26 * girth, 0.48 * girth, 0.37 * tall], 0.9)
    return join([*legs, trunk, block([0, 0, 0.86 * tall], [0.19, 0.16, 0.14 * tall], 0.8)])


def _bicycle(rng: Rng) -> Mesh:
    """A bicycle, or a scooter if its body is thick."""
    thick_m = rng.choice([0.06, rng.uniform(0.25, 0.5)])
    angle = np.arange(6) * np.pi / 3
    rim = 0.33 * np.column_stack([np.cos(angle), np.zeros(6), 1 + np.sin(angle)])
    tyres = [loft(rim + np.array([[[x, -0.03, 0]], [[x, 0.03, 0]]])) for x in (-0.55, 0.55)]
    frame = block([-0.1, 0, 0.4], [1.2, thick_m, 0.2 + thick_m / 2])
    return join([*tyres, frame, block([0.45, 0, 0.95], [0.06, 0.6, 0.08])])


def _parked_bicycle(rng: Rng) -> Mesh:
    return _bicycle(rng).moved(pose_matrix([0, 0, 0, 0, 90, 0]))


def _rider(rng: Rng) -> Mesh:
    return join([_bicycle(rng), _person(rng).moved(pose_matrix([-0.3, 0, 0.05, 0, 0, -10]))])


def _cone(rng: Rng) -> Mesh:
    return block([0, 0, 0], [0.35, 0.35, rng.uniform(0.5, 1.0)], 0.15)
