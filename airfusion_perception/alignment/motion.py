"""Estimates how far each car has moved since a helper recorded it, from the helper's own clouds.

The points on a car are moved back along every plausible path and compared with the earlier clouds.
This is more accurate than the difference of two boxes, each of which has to guess the car's hidden
end, and it needs no further pass of the network.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax

from airfusion_perception.alignment.cars import headings
from airfusion_perception.alignment.overlay import (
    CELL_M,
    STRAY,
    as_columns,
    likelihood_map,
    overlay,
    points_near,
)

USUAL_SPEED_MPS = 7.0  # the scale of the prior on a car's speed

# The candidate paths. Speeds are signed, since a box's front and back look alike.
_SPEED_MPS, _ACCELERATION_MPS2 = np.meshgrid(np.arange(-160, 161) / 4, np.arange(-6.0, 7, 2))
_DRIFT, _CURVATURE_PER_M, _SLACK_M = np.meshgrid(
    np.radians([-12, -8, -4, -2, 0, 2, 4, 8, 12]),
    [-0.14, -0.09, -0.05, -0.02, 0, 0.02, 0.05, 0.09, 0.14],
    [-0.1, 0, 0.1],
)
_MARGIN_M = (0.5, 0.3)  # along and across: a car's points may stick out of its box this far
_POINTS_PER_CAR = 60
_INDEPENDENT_POINTS = 20  # caps a car's evidence, since its points' errors are correlated
_OCCLUDED_FIT = 0.3  # an occluded car is as likely as one with this fraction of matching points


@dataclass(frozen=True)
class Travel:
    """Each car's path from the time of recording to the present, as an arc. All fields are [N]."""

    distance_m: NDArray  # negative if the car moves opposite to the box's yaw
    variance: NDArray  # of the distance, in m²
    drift: NDArray  # in radians, from the box's yaw to the direction in which the arc starts
    curvature_per_m: NDArray

    def applied(self, boxes: NDArray) -> NDArray:
        """The boxes [N, 7] at the end of their arcs."""
        along, across, turn = _arc(self.distance_m, self.drift, self.curvature_per_m).T
        ahead = headings(boxes)
        moved = boxes.copy()
        moved[:, :2] += along[:, None] * ahead + across[:, None] * ahead[:, ::-1] * [-1, 1]
        moved[:, 6] += turn
        return moved


def estimate_travel(
    boxes: NDArray, points: NDArray, earlier: Sequence[tuple[float, NDArray]], age_s: float
) -> Travel:
    """Estimate how the cars in `boxes` [N, 7] move in the `age_s` after `points` [P, 3].

    `earlier` holds, for each older cloud, how many seconds older it is and its points, all in the
    boxes' frame. A car that appears in no older cloud gets no motion and a large variance.
    """
    now, clouds = as_columns(points), [as_columns(cloud) for _, cloud in earlier]
    ahead_m = _distance(age_s)
    cells_back = [np.rint(_distance(-before_s) / CELL_M).astype(int) for before_s, _ in earlier]
    reaches = [int(np.abs(cells).max()) for cells in cells_back]
    log_prior = _speed_log_prior()
    travel = np.zeros((4, len(boxes)))
    for number, box in enumerate(boxes):
        _, car = points_near(now, box, *_MARGIN_M)
        car = car[np.linspace(0, len(car) - 1, min(len(car), _POINTS_PER_CAR)).astype(int)]
        maps = [
            _lane_likelihood_map(cloud, box, r * CELL_M)
            for cloud, r in zip(clouds, reaches, strict=True)
        ]

        # Fit speed and acceleration on a straight line first, then the curve for the best pair.
        log_posterior = log_prior.copy()
        for odds, cells, reach in zip(maps, cells_back, reaches, strict=True):
            line = np.outer(np.arange(-reach, reach + 1), [CELL_M, 0, 0])
            log_posterior += _log_likelihood(car, odds, line)[cells + reach]
        posterior, best = softmax(log_posterior), log_posterior.argmax()
        distance_m = (posterior * ahead_m).sum()
        travel[:2, number] = distance_m, (posterior * (ahead_m - distance_m) ** 2).sum()
        if maps and abs(speed_mps := _SPEED_MPS.flat[best]) > 1:
            back_m = [cells.flat[best] * CELL_M for cells in cells_back]
            travel[2:, number] = _fit_curve(car, maps, back_m, speed_mps)
    return Travel(*travel)


def point_owners(points: NDArray, boxes: NDArray) -> NDArray:
    """The index of the box that contains each point [P, 3], or -1. Road points are excluded."""
    owners, columns = np.full(len(points), -1), as_columns(points)
    for number, box in enumerate(boxes):
        index, local = points_near(columns, box, *_MARGIN_M)
        inside = (np.abs(local[:, :2]) < box[3:5] / 2).all(axis=1)
        owners[index[inside | (owners[index] < 0)]] = number  # no margin takes a neighbour's point
    return owners


def point_steps(points: NDArray, before: NDArray, after: NDArray) -> NDArray:
    """The displacement [P, 3] of each point when its box [P, 7] moves from `before` to `after`."""
    offset = (points[:, :2] - before[:, :2]) @ [1, 1j]
    swing = offset * (np.exp(1j * (after[:, 6] - before[:, 6])) - 1)
    return (after - before)[:, :3] + np.column_stack([swing.real, swing.imag, np.zeros(len(swing))])


def _arc(distance_m: NDArray, drift: NDArray, curvature_per_m: NDArray) -> NDArray:
    """The end of each arc as (along, across, change of yaw), [..., 3]."""
    turn = distance_m * curvature_per_m
    chord_m, direction = distance_m * np.sinc(turn / 2 / np.pi), drift + turn / 2
    return np.stack([chord_m * np.cos(direction), chord_m * np.sin(direction), turn], axis=-1)


def _distance(time_s: float) -> NDArray:
    """The distance that each candidate path covers in `time_s`, which may be negative.

    A braking car stops and does not reverse.
    """
    speed, acceleration = _SPEED_MPS, _ACCELERATION_MPS2
    slows = speed * acceleration * time_s < 0
    halt_s = np.divide(-speed, acceleration, out=np.full(speed.shape, time_s), where=slows)
    moving_s = np.where(np.abs(halt_s) < abs(time_s), halt_s, time_s)
    return speed * moving_s + acceleration * moving_s**2 / 2


def _speed_log_prior() -> NDArray:
    """The log prior of the paths: a third of cars are stationary, and most keep their speed."""
    steady = _ACCELERATION_MPS2 == 0
    driving = np.exp(-np.abs(_SPEED_MPS) / USUAL_SPEED_MPS - np.abs(_ACCELERATION_MPS2) / 2)
    driving[steady] *= 4
    return np.log(2 * driving / driving.sum() + (steady & (_SPEED_MPS == 0)))


def _fit_curve(car: NDArray, maps: list[NDArray], back_m: list[float], speed_mps: float) -> NDArray:
    """The posterior mean of drift and curvature. The prior favours straight, gentle paths."""
    sideways_mps2 = speed_mps**2 * _CURVATURE_PER_M
    log_posterior = -((sideways_mps2 / 4) ** 2) / 2 - 3.0 * (_CURVATURE_PER_M != 0)
    log_posterior -= np.abs(_DRIFT) / np.radians(4)
    for odds, distance_m in zip(maps, back_m, strict=True):
        places = _arc(distance_m + _SLACK_M, _DRIFT, _CURVATURE_PER_M)
        log_posterior += _log_likelihood(car, odds, places.reshape(-1, 3)).reshape(_DRIFT.shape)
    posterior = softmax(log_posterior)
    return np.array([(posterior * _DRIFT).sum(), (posterior * _CURVATURE_PER_M).sum()])


def _lane_likelihood_map(cloud: NDArray, box: NDArray, reach_m: float) -> NDArray:
    """The likelihood map of an earlier cloud, over the stretch of lane that the car came from."""
    along_m, across_m = reach_m + _MARGIN_M[0], 1.2
    _, points = points_near(cloud, box, along_m, across_m)
    return likelihood_map(points, box[3] / 2 + along_m, box[4] / 2 + across_m)


def _log_likelihood(car: NDArray, odds: NDArray, places: NDArray) -> NDArray:
    weight = min(len(car), _INDEPENDENT_POINTS)
    return np.logaddexp(
        weight * overlay(car, odds, places), -weight * _OCCLUDED_FIT * np.log(STRAY)
    )
