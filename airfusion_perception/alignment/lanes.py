"""Refines the estimated motion of cars with the ego's list and with other cars in their lane."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.alignment.cars import yaw_difference
from airfusion_perception.alignment.motion import USUAL_SPEED_MPS, Travel
from airfusion_perception.alignment.pose import Comparison, PoseFit

_LANE_M = 1.5  # cars this far apart sideways are likely to share a lane
_WITHIN_LANE_VARIANCE = 0.05  # the fraction of speed variance that remains within a lane


def settle_travel(travel: Travel, cars: Comparison, fit: PoseFit, age_s: float) -> Travel:
    """Refine `travel`. `cars` holds the helper's boxes after that travel.

    A car that the ego lists is moved toward the ego's position for it. A car that is neither listed
    nor visible in an earlier cloud is assumed to move with the traffic in its lane.
    """
    unknown = (USUAL_SPEED_MPS * age_s) ** 2
    distance_m, variance = _update_from_list(travel.distance_m, travel.variance, travel, cars, fit)
    lane_m, lane_variance = _predict_from_lane(cars.own.boxes, distance_m, variance, unknown)
    guessed = travel.variance > 2 * lane_variance
    distance_m = np.where(guessed, lane_m, travel.distance_m)
    variance = np.where(guessed, lane_variance, travel.variance)
    distance_m, variance = _update_from_list(distance_m, variance, travel, cars, fit)
    return replace(travel, distance_m=distance_m, variance=variance)


def _update_from_list(
    distance_m: NDArray, variance: NDArray, travel: Travel, cars: Comparison, fit: PoseFit
) -> tuple[NDArray, NDArray]:
    """The distances and variances [N] after a Kalman update by each car's likely match."""
    further = Travel(distance_m - travel.distance_m, variance, travel.drift, 0 * variance)
    own = replace(cars.own, boxes=further.applied(cars.own.boxes))
    chances, mismatch, variances = replace(cars, own=own, travel_variance=variance).matches(fit)
    gain = variance[:, None] / variances[..., 0]
    steps_m = gain * mismatch[..., 0]
    step_m = (steps_m * (chances > 0.5)).sum(axis=1)
    # The expected squared error of that step, over all possible matches and over no match
    matched = chances * ((1 - gain) * variance[:, None] + (steps_m - step_m[:, None]) ** 2)
    unmatched = (1 - chances.sum(axis=1)) * (variance + step_m**2)
    return distance_m + step_m, matched.sum(axis=1) + unmatched


def _predict_from_lane(
    boxes: NDArray, distance_m: NDArray, variance: NDArray, unknown: float
) -> tuple[NDArray, NDArray]:
    """Each car's distance and its variance [N], predicted only from the other cars in its lane."""
    turn = yaw_difference(boxes[:, 6], boxes[:, None, 6])
    # Measured against the mean of two headings, cars that follow a bend are still in line.
    offset = (
        (boxes[:, :2] - boxes[:, None, :2]) @ [1, 1j] * np.exp(-1j * (boxes[:, None, 6] + turn / 2))
    )
    lane_m = _LANE_M + 0.02 * np.abs(offset.real)
    apart = (offset.imag / lane_m) ** 4 + (turn / 0.4) ** 4 + np.abs(offset.real) / 300
    # An uncertain estimate has shrunk toward the prior mean of 0. This undoes the shrinkage.
    informed = (1 - variance / unknown).clip(1e-6, 1)
    observed_m = np.sign(np.cos(boxes[:, 6] - boxes[:, None, 6])) * distance_m / informed.clip(0.5)
    weights = 1 / (
        variance / informed + unknown * np.expm1(apart.clip(0, 30) + _WITHIN_LANE_VARIANCE)
    )
    np.fill_diagonal(weights, 0)
    precision = weights.sum(axis=1) + 1 / unknown
    predicted_m = (weights * observed_m).sum(axis=1) / precision
    disagreement = (weights * ((observed_m - predicted_m[:, None]) ** 2 - variance)).sum(
        axis=1
    ) / precision
    return predicted_m, 1 / precision + disagreement.clip(_WITHIN_LANE_VARIANCE * unknown)
