"""What the ego's list, and the other cars in a lane, add to a helper's idea of a car's travel."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.alignment.cars import yaw_difference
from airfusion_perception.alignment.motion import USUAL_SPEED_MPS, Travel
from airfusion_perception.alignment.pose import Comparison, PoseFit

_LANE_M = 1.5  # cars this far apart sideways are likely to share a lane
_OWN_MIND = 0.05  # the share of the variance of speeds that is left between cars of one lane


def settle_travel(travel: Travel, cars: Comparison, fit: PoseFit, age_s: float) -> Travel:
    """A better `travel`, where `cars` holds the own boxes at its end.

    A car that the ego lists is where the ego sees it. A car that neither the list nor an earlier
    cloud shows is taken to keep pace with its lane.
    """
    unknown = (USUAL_SPEED_MPS * age_s) ** 2
    distance_m, variance = _with_list(travel.distance_m, travel.variance, travel, cars, fit)
    lane_m, lane_variance = _lane_pace(cars.own.boxes, distance_m, variance, unknown)
    guessed = travel.variance > 2 * lane_variance
    distance_m = np.where(guessed, lane_m, travel.distance_m)
    variance = np.where(guessed, lane_variance, travel.variance)
    distance_m, variance = _with_list(distance_m, variance, travel, cars, fit)
    return replace(travel, distance_m=distance_m, variance=variance)


def _with_list(
    distance_m: NDArray, variance: NDArray, travel: Travel, cars: Comparison, fit: PoseFit
) -> tuple[NDArray, NDArray]:
    """Distances and their variances after a Kalman update by each car's likely twin in the list."""
    further = Travel(distance_m - travel.distance_m, variance, travel.drift, 0 * variance)
    own = replace(cars.own, boxes=further.applied(cars.own.boxes))
    chances, mismatch, variances = replace(cars, own=own, travel_variance=variance).matches(fit)
    gain = variance[:, None] / variances[..., 0]
    steps_m = gain * mismatch[..., 0]
    step_m = (steps_m * (chances > 0.5)).sum(axis=1)
    # The error to expect of that step, over all the twins that the car may have, or none
    matched = chances * ((1 - gain) * variance[:, None] + (steps_m - step_m[:, None]) ** 2)
    unmatched = (1 - chances.sum(axis=1)) * (variance + step_m**2)
    return distance_m + step_m, matched.sum(axis=1) + unmatched


def _lane_pace(
    boxes: NDArray, distance_m: NDArray, variance: NDArray, unknown: float
) -> tuple[NDArray, NDArray]:
    """Each car's distance and its variance, judged from the other cars of its lane alone."""
    turn = yaw_difference(boxes[:, 6], boxes[:, None, 6])
    # Measured against the mean of two headings, cars that follow a bend are still in line.
    offset = (
        (boxes[:, :2] - boxes[:, None, :2]) @ [1, 1j] * np.exp(-1j * (boxes[:, None, 6] + turn / 2))
    )
    lane_m = _LANE_M + 0.02 * np.abs(offset.real)
    apart = (offset.imag / lane_m) ** 4 + (turn / 0.4) ** 4 + np.abs(offset.real) / 300
    # An estimate that is hardly better than a guess has shrunk toward 0. That is undone here.
    informed = (1 - variance / unknown).clip(1e-6, 1)
    told_m = np.sign(np.cos(boxes[:, 6] - boxes[:, None, 6])) * distance_m / informed.clip(0.5)
    weights = 1 / (variance / informed + unknown * np.expm1(apart.clip(0, 30) + _OWN_MIND))
    np.fill_diagonal(weights, 0)
    precision = weights.sum(axis=1) + 1 / unknown
    pace_m = (weights * told_m).sum(axis=1) / precision
    disagreement = (weights * ((told_m - pace_m[:, None]) ** 2 - variance)).sum(axis=1) / precision
    return pace_m, 1 / precision + disagreement.clip(_OWN_MIND * unknown)
