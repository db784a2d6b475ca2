"""Vehicles on the lanes: queues, flowing traffic, and some that turn or park."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.geometry.overlap import suppress
from airfusion_perception.simulation.land import Land, Road
from airfusion_perception.simulation.mesh import Mesh
from airfusion_perception.simulation.vehicles import draw_vehicle

DrawBody = Callable[[np.random.Generator], tuple[NDArray, Mesh]]  # a labelled size and its mesh
MARGIN_M = 0.4  # the smallest gap between two vehicles


@dataclass(frozen=True)
class Track:
    """A vehicle's position and speed at closely spaced times."""

    times_s: NDArray  # [T]
    places: NDArray  # [3, T] as x, y and yaw
    speeds_m_s: NDArray  # [T]


@dataclass(frozen=True)
class Vehicle:
    """A vehicle on a road. It keeps its lane and speed unless it has a `track`."""

    size: NDArray
    mesh: Mesh
    road: Road
    along: float
    across: float
    yaw: float  # relative to the road
    speed: float  # m/s along the road, signed
    track: Track | None = None

    def speed_m_s(self, time_s: float) -> float:
        if self.track:
            return float(np.interp(time_s, self.track.times_s, self.track.speeds_m_s))
        return float(abs(self.speed))

    def place(self, time_s: float | NDArray) -> NDArray:
        """The vehicle's x, y and yaw in the world: [3], or [3, T] for several times."""
        if self.track:
            return np.array([np.interp(time_s, self.track.times_s, p) for p in self.track.places])
        x, y, heading = self.road.place(self.along + self.speed * time_s, self.across)
        return np.array([x, y, heading + self.yaw])


def draw_traffic(
    rng: np.random.Generator,
    land: Land,
    times_s: NDArray,
    even_length_share: float,
    draw_body: DrawBody | None = None,
    far: bool = False,
) -> list[Vehicle]:
    """Draw vehicles around the origin that do not collide at any of `times_s`.

    They resemble CARLA's vehicles unless `draw_body` is given. With `far`, the traffic extends
    beyond 100 m.
    """
    draw_body = draw_body or partial(draw_vehicle, even_length_share=even_length_share)
    reach_m, count = rng.uniform(35, 75), rng.uniform(14, 48)
    if far:
        reach_m, count = rng.uniform(100, 140), 1.8 * count
    lanes = sum(road.lanes for road in land.roads)
    gap_m = max(2 * reach_m * lanes / count - 5, 3)
    vehicles = [
        vehicle
        for road in land.roads
        for lane in range(road.lanes)
        for vehicle in _fill_lane(rng, land, road, lane, reach_m, gap_m, draw_body)
    ]
    main = land.roads[0]
    for _ in range(rng.integers(2, 6)):
        spread_m = land.roads[-1].half_width_m if len(land.roads) > 1 else reach_m
        along, across = rng.uniform(-1, 1, 2) * [spread_m, main.half_width_m - 1.2]
        yaw = rng.uniform(-np.pi, np.pi) if len(land.roads) > 1 else rng.normal(0, 0.25)
        if len(land.roads) > 1 or abs(across - main.median_at) > main.median_m / 2 + 1.5:
            vehicles.append(Vehicle(*draw_body(rng), main, along, across, yaw, 0.0))
    for time_s in times_s:
        places = np.array([vehicle.place(time_s) for vehicle in vehicles]).reshape(-1, 3)
        sizes = np.array([vehicle.size for vehicle in vehicles]).reshape(-1, 3) + MARGIN_M
        boxes = np.column_stack([places[:, :2], np.zeros(len(places)), sizes, places[:, 2]])
        vehicles = [vehicles[i] for i in suppress(boxes, -np.arange(len(boxes)), 0.0)]
    return vehicles


def _fill_lane(
    rng: np.random.Generator,
    land: Land,
    road: Road,
    lane: int,
    reach_m: float,
    gap_m: float,
    draw_body: DrawBody,
) -> Iterator[Vehicle]:
    forward = lane >= road.lanes // 2
    main = land.roads[0]
    waits = road is not main or rng.random() < 0.2  # the side road has a red light
    speed = 0.0 if waits else rng.uniform(3, 14) * (1 if forward else -1)
    along = -reach_m + rng.uniform(0, gap_m)
    while along < reach_m:
        size, mesh = draw_body(rng)
        along += size[0] / 2
        across = road.lane_at(lane) + rng.normal(0, 0.2)
        if road is main or abs(along) > main.half_width_m + 3:
            yaw = (0 if forward else np.pi) + rng.normal(0, 0.025)
            yield Vehicle(size, mesh, road, along, across, yaw, speed)
        queued = rng.random() < (0.45 if waits else 0.15)
        along += size[0] / 2 + (rng.uniform(0.7, 3) if queued else 2 + rng.exponential(1.3 * gap_m))
