"""Collision-free manoeuvres: braking, accelerating, changing lanes and turning."""

from dataclasses import replace

import numpy as np
import shapely
from numpy.typing import NDArray

from airfusion_perception.geometry.boxes import footprints
from airfusion_perception.simulation.land import Land, Road
from airfusion_perception.simulation.mesh import Mesh
from airfusion_perception.simulation.traffic import MARGIN_M, DrawBody, Track, Vehicle

Rng = np.random.Generator
TOP_SPEED_M_S = 17.0
_STEP_S = 0.05  # half a frame, so that vehicles do not touch between two frames either
_PATH_M = np.arange(0, 400, 0.25)
_MAX_TURNING = 8  # the number of turning vehicles at a crossing if `share` is 1


def add_manoeuvres(
    rng: Rng,
    land: Land,
    vehicles: list[Vehicle],
    duration_s: float,
    share: float,
    draw_body: DrawBody,
) -> list[Vehicle]:
    """Let a fraction `share` of the vehicles attempt a manoeuvre, and add turning vehicles.

    Turning vehicles have priority, so steady vehicles in their path are removed. The other vehicles
    then choose in turn, and keep their lane and speed if they find no free path.
    """
    times_s = _steps(duration_s)
    crossing = len(land.roads) > 1
    wanted = [
        _turn(rng, land, *draw_body(rng), times_s)
        for _ in range(rng.binomial(_MAX_TURNING, share) if crossing else 0)
    ]
    wanted = [vehicle for vehicle in wanted if vehicle.size[0] < 6.5]  # longer ones cut the kerb
    wanted += [v for v in vehicles if not (crossing and _stands_on_crossing(land, v))]
    kept, swept = keep_apart(wanted, duration_s)
    for i in np.flatnonzero(rng.random(len(kept)) < share):
        for _ in range(0 if kept[i].track else 3):
            tried = _change_speed_or_lane(rng, kept[i], times_s)
            boxes = _boxes(tried, times_s)
            if not _collides(boxes, np.delete(swept, i, axis=0)):
                kept[i], swept[i] = tried, boxes
                break
    return kept


def keep_apart(
    vehicles: list[Vehicle], duration_s: float, sure: int = 0
) -> tuple[list[Vehicle], NDArray]:
    """Remove each vehicle that collides with an earlier one, except for the first `sure`.

    Returns the remaining vehicles, and their boxes with a margin at each time step, [N, T, 7].
    """
    times_s = _steps(duration_s)
    swept = np.array([_boxes(vehicle, times_s) for vehicle in vehicles]).reshape(
        -1, len(times_s), 7
    )
    kept: list[int] = []
    for i, boxes in enumerate(swept):
        if i < sure or not _collides(boxes, swept[kept]):
            kept.append(i)
    return [vehicles[i] for i in kept], swept[kept]


def _steps(duration_s: float) -> NDArray:
    return np.arange(round(duration_s / _STEP_S) + 1) * _STEP_S


def _stands_on_crossing(land: Land, vehicle: Vehicle) -> bool:
    x, y, _ = vehicle.place(0)
    return vehicle.speed == 0 and all(road.clearance(x, y) < 2 for road in land.roads)


def _boxes(vehicle: Vehicle, times_s: NDArray) -> NDArray:
    """The vehicle's box with a safety margin at each time, [T, 7]."""
    x, y, yaw = vehicle.place(times_s)
    return np.column_stack([x, y, 0 * x, np.tile(vehicle.size + MARGIN_M, (len(x), 1)), yaw])


def _collides(boxes: NDArray, others: NDArray) -> bool:
    """Whether boxes [T, 7] intersect any of the `others` [N, T, 7] at the same time step."""
    apart_m = np.linalg.norm(others[..., :2] - boxes[:, :2], axis=-1)
    reach_m = np.linalg.norm(others[..., 3:5], axis=-1) + np.linalg.norm(boxes[:, 3:5], axis=-1)
    other, step = np.nonzero(apart_m < reach_m / 2)
    if not len(step):
        return False
    shapes = (shapely.polygons(footprints(near)) for near in (boxes[step], others[other, step]))
    return bool(shapely.intersects(*shapes).any())


def _change_speed_or_lane(rng: Rng, vehicle: Vehicle, times_s: NDArray) -> Vehicle:
    """The vehicle with a random change of speed or lane on its own road."""
    road, speed = vehicle.road, abs(vehicle.speed)
    forward = bool(np.cos(vehicle.yaw) > 0)
    begin_s = rng.uniform(-1.5, 0.7 * times_s[-1])  # many are under way when the scene starts
    sideways = np.array([road.lane_at(lane) for lane in _lanes(road, forward)]) - vehicle.across
    sideways = sideways[np.abs(np.abs(sideways) / road.lane_m - 1) < 0.5]
    across = np.full(len(_PATH_M), vehicle.across)
    if speed > 4 and len(sideways) and rng.random() < 0.4:
        done = np.clip((_PATH_M / speed - begin_s) / rng.uniform(3, 5), 0, 1)
        across += rng.choice(sideways) * (1 - np.cos(np.pi * done)) / 2
        change_m_s2 = rng.normal(0, 0.4)
    else:
        brakes = speed > 0 and rng.random() < 0.6
        change_m_s2 = -rng.uniform(1, 6) if brakes else rng.uniform(0.8, 3)
    busy_s = np.clip(times_s - begin_s, 0, rng.uniform(2, 5))
    speeds = np.clip(speed + change_m_s2 * (busy_s - busy_s[0]), 0, TOP_SPEED_M_S)
    x, y, _ = road.place(vehicle.along + (_PATH_M if forward else -_PATH_M), across)
    return replace(vehicle, track=_follow(np.column_stack([x, y]), 0.0, times_s, speeds))


def _turn(rng: Rng, land: Land, size: NDArray, mesh: Mesh, times_s: NDArray) -> Vehicle:
    """A vehicle that turns from one road into the other during the scene."""
    source, target = land.roads[:: rng.choice([-1, 1])]
    arrives, leaves = rng.random(2) < 0.5  # whether it drives each road forwards
    swing = target.heading - source.heading + np.pi * (arrives != leaves)
    lane = -1 if np.sin(swing) > 0 else 0  # y points right: right turns keep to the kerb
    before = _lane_from_crossing(
        source, target, _lanes(source, arrives)[lane], -1 if arrives else 1
    )[::-1]
    after = _lane_from_crossing(target, source, _lanes(target, leaves)[lane], 1 if leaves else -1)
    bend = _bend(before, after)
    start_m, bend_m = _lengths(before)[-1], _lengths(bend)[-1]
    # A quarter circle of this length, taken at 1.5 to 3.5 m/s^2 sideways
    speed = np.sqrt(rng.uniform(1.5, 3.5) * bend_m / (np.pi / 2))
    start_m += rng.uniform(0, bend_m) - speed * rng.uniform(0, times_s[-1])
    path = np.concatenate([before, bend[1:-1], after])
    track = _follow(path, start_m, times_s, np.full(len(times_s), speed))
    return Vehicle(size, mesh, source, 0.0, 0.0, 0.0, speed, track)


def _lanes(road: Road, forward: bool) -> range:
    """The lanes of one direction, from the middle of the road to its kerb."""
    middle = road.lanes // 2
    return range(middle, road.lanes) if forward else range(middle - 1, -1, -1)


def _lane_from_crossing(road: Road, other: Road, lane: int, side: int) -> NDArray:
    """The centre line [N, 2] of a lane, leading away from the edge of the crossing."""
    x, y, _ = road.place(side * _PATH_M, road.lane_at(lane))
    return np.column_stack([x, y])[np.argmax(other.clearance(x, y) > 2.5) :]


def _bend(before: NDArray, after: NDArray) -> NDArray:
    """The cubic Bezier curve that joins two paths without a kink, and is nearly an arc."""
    start, end = before[-1], after[0]
    handle_m = 0.39 * np.linalg.norm(end - start)
    out, back = (
        handle_m * step / np.linalg.norm(step) for step in (start - before[-2], end - after[1])
    )
    t = np.linspace(0, 1, 80)[:, None]
    weights = np.hstack([(1 - t) ** 3, 3 * t * (1 - t) ** 2, 3 * t**2 * (1 - t), t**3])
    return weights @ np.stack([start, start + out, end + back, end])


def _lengths(path: NDArray) -> NDArray:
    return np.r_[0, np.linalg.norm(np.diff(path, axis=0), axis=1).cumsum()]


def _follow(path: NDArray, start_m: float, times_s: NDArray, speeds: NDArray) -> Track:
    """The track of a vehicle that drives down a path [N, 2] and faces along it."""
    lengths = _lengths(path)
    dx, dy = np.gradient(path, lengths, axis=0).T
    driven_m = start_m + np.r_[0, ((speeds[1:] + speeds[:-1]) / 2 * np.diff(times_s)).cumsum()]
    columns = (*path.T, np.unwrap(np.arctan2(dy, dx)))
    return Track(times_s, np.array([np.interp(driven_m, lengths, c) for c in columns]), speeds)
