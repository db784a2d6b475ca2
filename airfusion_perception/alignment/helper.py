"""Corrects one helper's data, using its own recordings and the ego's list, but no labels."""

from collections.abc import Sequence
from dataclasses import fields, replace

import numpy as np
from numpy.typing import NDArray
from scipy.special import erf

from airfusion_perception.alignment.cars import CAR_SIZE_M, MAX_CARS, Cars, headings
from airfusion_perception.alignment.lanes import settle_travel
from airfusion_perception.alignment.motion import (
    Travel,
    estimate_travel,
    point_owners,
    point_steps,
)
from airfusion_perception.alignment.pose import Comparison, PoseFit, fit_pose
from airfusion_perception.alignment.settings import Corrections
from airfusion_perception.data.frames import Agent, Scan
from airfusion_perception.data.settings import SENSOR_HEIGHT_M
from airfusion_perception.geometry.poses import transform_points

EARLIER_SCANS = 2
_LONGEST_GAP_MS = 500.0  # an older cloud says little about the current speed
_BODY_Z_M = CAR_SIZE_M[2] / 2 - SENSOR_HEIGHT_M
_BODY_SCORE = 0.85  # gives the agent's own car the uncertainty of a good detection
_SAME_CAR_M = 1.5
_TOLERANCE_M = np.array([0.7, 0.3])  # along and across: a car further off misses IoU 0.7
_NEGLIGIBLE_M = 0.03


def cars_of(agent: Agent, boxes: NDArray, scores: NDArray, body_m: Sequence[float] | None) -> Cars:
    """The agent's own car, which only others can see, followed by its best detections.

    `boxes` [N, 7] are in the ego's frame and sorted by `scores` [N]. `body_m` is the setting
    `dataset.body_m`, which locates a vehicle's body relative to its sensor.
    """
    if agent.roadside or body_m is None:
        return Cars(boxes[:MAX_CARS], scores[:MAX_CARS])
    centre = transform_points(agent.to_ego, np.array([np.mean(body_m[:2]), 0, _BODY_Z_M]))
    body = np.r_[centre, CAR_SIZE_M, np.arctan2(agent.to_ego[1, 0], agent.to_ego[0, 0])]
    others = np.flatnonzero(np.hypot(*(boxes[:, :2] - centre[:2]).T) > _SAME_CAR_M)[: MAX_CARS - 1]
    return Cars(np.vstack([body, boxes[others]]), np.r_[_BODY_SCORE, scores[others]], bodies=1)


def align_helper(
    agent: Agent, own: Cars, listed: Cars, correct: Corrections, usual_error: NDArray
) -> Agent | None:
    """The helper with a corrected pose and cloud, or None if it should not transmit.

    `own` comes from `cars_of`, and `listed` is the received query, which may be empty.
    `usual_error` [3] holds the expected standard deviations of x, y (metres) and yaw (radians). If
    nothing needs to change, `agent` itself is returned.
    """
    age_s = agent.age_ms / 1000 if correct.delay else 0.0
    travel = _travel(agent, own, age_s)
    moved = replace(own, boxes=travel.applied(own.boxes))
    cars = Comparison(moved, listed, agent.to_ego[:2, 3], travel.variance)
    fit = fit_pose(cars, usual_error) if correct.pose else PoseFit.kept(usual_error)
    if age_s:
        travel = settle_travel(travel, cars, fit, age_s)
        moved = replace(own, boxes=travel.applied(own.boxes))
        cars = replace(cars, own=moved, travel_variance=travel.variance)

    # The pose error lowers the confidence only if pose correction is on.
    trusted = _confidence(cars, fit if correct.pose else PoseFit.kept(np.zeros(3)))
    trusted = trusted >= correct.min_confidence
    detected = trusted[own.bodies :]
    if (len(detected) and not detected.any()) or (
        correct.pose and _contradicts(cars, fit, trusted)
    ):
        return None
    if age_s or not trusted.all():
        agent = replace(agent, cloud=_compensated_cloud(agent, own.boxes, moved.boxes, trusted))
    return _with_fitted_pose(agent, cars, fit) if fit.found else agent


def _travel(agent: Agent, own: Cars, age_s: float) -> Travel:
    if not age_s:
        return Travel(*np.zeros((len(fields(Travel)), len(own))))
    scans = [s for s in agent.earlier if 0 < s.age_ms - agent.age_ms <= _LONGEST_GAP_MS]
    earlier = [((scan.age_ms - agent.age_ms) / 1000, _points(scan)) for scan in scans]
    travel = estimate_travel(own.boxes, _points(agent), earlier, age_s)
    if scans and own.bodies:  # the helper knows its own speed from odometry
        driven_m = (agent.to_ego - scans[0].to_ego)[:2, 3] @ headings(own.boxes[0])
        travel.distance_m[0] = driven_m / earlier[0][0] * age_s
        travel.variance[0] = age_s**4  # an acceleration of 2 m/s² would go unnoticed
    return travel


def _points(recording: Agent | Scan) -> NDArray:
    """The points [P, 3] in the ego's frame by the helper's estimated pose, in column order."""
    to_ego = recording.to_ego.astype(np.float32)
    return (to_ego[:3, :3] @ recording.cloud[:, :3].T + to_ego[:3, 3:]).T


def _confidence(cars: Comparison, fit: PoseFit) -> NDArray:
    """The probability [N] that each of the helper's cars is within `_TOLERANCE_M` of its place."""
    variances = cars.pose_variances(fit.correction[None], fit.covariance[None])[0, :, :2]
    variances[:, 0] += cars.travel_variance
    return erf(_TOLERANCE_M / np.sqrt(2 * variances + 1e-12)).prod(axis=1)


def _contradicts(cars: Comparison, fit: PoseFit, trusted: NDArray) -> bool:
    """Whether more of the helper's trusted cars narrowly miss a listed car than match one."""
    mismatch = np.abs(cars.mismatch(fit.correction[None])[0, ..., :2])
    agree = (mismatch < 2 * _TOLERANCE_M).all(axis=-1)
    lonely = ~agree.any(axis=1, keepdims=True) & ~agree.any(axis=0)
    beside = lonely & (np.linalg.norm(mismatch, axis=-1) < CAR_SIZE_M[0])
    weights = np.outer(cars.own.scores * trusted, cars.listed.scores)
    against, in_favour = ((weights * p).max(axis=1, initial=0).sum() for p in (beside, agree))
    return bool(against > max(in_favour, 1))


def _compensated_cloud(agent: Agent, before: NDArray, after: NDArray, trusted: NDArray) -> NDArray:
    """The cloud with each car's points moved along with its box, and untrusted cars removed."""
    points = _points(agent)
    owners = point_owners(points, before)
    on_car = np.flatnonzero(owners >= 0)
    owners = owners[on_car]
    cloud = agent.cloud.copy()
    steps = point_steps(points[on_car], before[owners], after[owners])
    cloud[on_car, :3] += steps @ agent.to_ego[:3, :3]
    return cloud if trusted.all() else np.delete(cloud, on_car[~trusted[owners]], axis=0)


def _with_fitted_pose(agent: Agent, cars: Comparison, fit: PoseFit) -> Agent:
    """The agent with the fitted pose, and with the height that best matches the ego's cars."""
    own, listed = np.nonzero(cars.matches(fit)[0] > 0.5)
    gaps_m = cars.listed.boxes[listed, 2] - cars.own.boxes[own, 2]
    rise_m = np.median(gaps_m) if len(gaps_m) else 0.0
    if abs(rise_m) * np.sqrt(len(gaps_m)) < 0.3:  # no more than the noise of the boxes' heights
        rise_m = 0.0
    x, y, turn = fit.correction
    if max(abs(x), abs(y), abs(rise_m), abs(turn) * 50) < _NEGLIGIBLE_M:
        return agent
    to_ego = agent.to_ego.copy()
    to_ego[:2, :3] = [[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]] @ to_ego[:2, :3]
    to_ego[:3, 3] += x, y, rise_m
    return replace(agent, to_ego=to_ego)
