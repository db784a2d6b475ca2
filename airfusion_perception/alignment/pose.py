"""Estimates the translation and rotation that align a helper's cars with the ego's.

A correction is (x, y, yaw) in metres and radians, and rotates about the helper's sensor. Cars look
alike and stand in rows, so several corrections may fit. Each candidate is refined with soft matches
and weighted by its Bayesian evidence. The best is used only if it clearly dominates.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree
from scipy.special import logsumexp, softmax

from airfusion_perception.alignment.cars import Cars, headings, yaw_difference

_T_DEGREES = 5.0  # the degrees of freedom of Student's t, which a pair's mismatch follows
_T_PEAK = 0.0725  # that distribution's density at 0, in three dimensions
_CHANCE_DENSITY = 0.02  # of a coincidental match with another car in a lane, per m² and radian
_RARE_ERROR = np.array([1.0, 1.0, np.radians(1.0)])  # added to the usual, as by a bad calibration
_RARE_SHARE = 0.1  # the prior probability of that larger error
_NO_OVERLAP_ODDS = 0.2  # the prior odds that the two lists share no car
# Hypotheses for the fraction of cars that the ego can see, since one building can hide most of them
_VISIBLE_FRACTIONS = np.array([1, 0.4, 0.15])
_MIN_POSTERIOR = 0.9  # the posterior probability that a correction needs to be applied
_SAME_M = 0.7  # corrections that place the cars closer together than this are duplicates
_SAME_MATCHES_M = 2.0  # closer than this, they match the same cars and differ only in their prior
_CANDIDATES = 10
_STEPS = 5


@dataclass(frozen=True)
class PoseFit:
    """A `correction` [3] and its `covariance` [3, 3]. If not `found`, they are the prior's."""

    correction: NDArray
    covariance: NDArray
    found: bool

    @classmethod
    def kept(cls, usual_error: NDArray) -> "PoseFit":
        """The fit that leaves the pose unchanged, with the standard deviations `usual_error`."""
        return cls(np.zeros(3), np.diag(usual_error**2), found=False)


@dataclass(frozen=True)
class Comparison:
    """A helper's N cars and the ego's M cars, in the ego's frame by the helper's estimated pose."""

    own: Cars
    listed: Cars
    sensor: NDArray  # [2], the position of the helper's sensor
    travel_variance: NDArray  # [N] in m², along each of the helper's cars, from delay compensation

    def placed(self, corrections: NDArray) -> NDArray:
        """The helper's boxes [H, N, 7] under each of the corrections [H, 3]."""
        cos, sin = np.cos(corrections[:, 2:]), np.sin(corrections[:, 2:])
        x, y = (self.own.boxes[:, :2] - self.sensor).T
        boxes = np.repeat(self.own.boxes[None], len(corrections), axis=0)
        boxes[..., 0] = cos * x - sin * y + self.sensor[0] + corrections[:, :1]
        boxes[..., 1] = sin * x + cos * y + self.sensor[1] + corrections[:, 1:2]
        boxes[..., 6] += corrections[:, 2:]
        return boxes

    def mismatch(self, corrections: NDArray) -> NDArray:
        """Each listed car's offset from each helper's car: along, across, yaw. [H, N, M, 3]."""
        boxes = self.placed(corrections)[:, :, None]
        dx, dy = (self.listed.boxes[:, axis] - boxes[..., axis] for axis in (0, 1))
        cos, sin = np.cos(boxes[..., 6]), np.sin(boxes[..., 6])
        turn = yaw_difference(self.listed.boxes[:, 6], boxes[..., 6])
        return np.stack([dx * cos + dy * sin, dy * cos - dx * sin, turn], axis=-1)

    def jacobian(self, corrections: NDArray) -> NDArray:
        """The derivatives [H, N, 3, 3] of each car's (along, across, yaw) by the correction."""
        boxes = self.placed(corrections)
        x, y = np.moveaxis(boxes[..., :2] - self.sensor - corrections[:, None, :2], -1, 0)
        cos, sin = np.moveaxis(headings(boxes), -1, 0)
        zero = np.zeros_like(x)
        rows = [
            [cos, sin, x * sin - y * cos],
            [-sin, cos, x * cos + y * sin],
            [zero, zero, zero + 1],
        ]
        return np.moveaxis(np.array(rows), (0, 1), (2, 3))

    def pose_variances(self, corrections: NDArray, covariances: NDArray) -> NDArray:
        """The variances [H, N, 3] that each correction's uncertainty gives each car."""
        jacobian = self.jacobian(corrections)
        return ((jacobian @ covariances[:, None]) * jacobian).sum(axis=-1)

    def pair_variances(self) -> NDArray:
        """The variances [N, M, 3] of the mismatch if a pair of boxes is the same car."""
        variances = self.own.variances[:, None] + self.listed.variances
        variances[..., 0] += self.travel_variance[:, None]
        return variances

    def listed_chance(self) -> NDArray:
        """The probability [N] that the ego lists each car. Distant cars are more often hidden."""
        distance_m = np.hypot(*self.own.boxes[:, :2].T)
        return np.interp(distance_m, [15, 60, 120], [0.85, 0.4, 0.1]) * self.own.scores**0.5

    def odds(self, mismatch: NDArray, variances: NDArray) -> NDArray:
        """The odds [..., N, M] that a pair is one car, against the helper's car being unlisted."""
        spread = 1 + _squared_distance(mismatch, variances) / _T_DEGREES
        volume = np.sqrt(variances[..., 0] * variances[..., 1] * variances[..., 2])
        density = _T_PEAK / volume * spread ** (-(_T_DEGREES + 3) / 2)
        chance = self.listed_chance()[:, None]
        return density / _CHANCE_DENSITY * chance / (1 - chance)

    def matches(self, fit: PoseFit) -> tuple[NDArray, NDArray, NDArray]:
        """Each pair's match probability [N, M], and its mismatch and variances [N, M, 3]."""
        correction, covariance = fit.correction[None], fit.covariance[None]
        mismatch = self.mismatch(correction)[0]
        variances = self.pair_variances() + self.pose_variances(correction, covariance)[0, :, None]
        return match_chances(self.odds(mismatch, variances)), mismatch, variances


def _squared_distance(mismatch: NDArray, variances: NDArray) -> NDArray:
    return np.einsum("...a,...a->...", mismatch, mismatch / variances)


def match_chances(odds: NDArray) -> NDArray:
    """The probability [..., N, M] of each pair, given that each car has at most one match.

    It runs three iterations of belief propagation on the pairs' `odds`.
    """
    free = np.ones_like(odds)
    for _ in range(3):
        claims = odds / (1 + ((odds * free).sum(axis=-1, keepdims=True) - odds * free))
        free = 1 / (1 + (claims.sum(axis=-2, keepdims=True) - claims))
    return odds * free / (1 + (odds * free).sum(axis=-1, keepdims=True))


def fit_pose(cars: Comparison, usual_error: NDArray) -> PoseFit:
    """Estimate the pose correction. `usual_error` [3] holds the prior's standard deviations."""
    kept = PoseFit.kept(usual_error)
    if min(len(cars.own), len(cars.listed)) < 2:
        return kept
    usual_error = np.maximum(usual_error, _RARE_ERROR / 100)
    wide_error = np.hypot(usual_error, _RARE_ERROR)
    # The first two candidates start at the reported pose, with the usual and the wide prior.
    starts = np.vstack([np.zeros((2, 3)), _voted_corrections(cars, wide_error)])
    priors = np.vstack([usual_error, np.tile(wide_error, (len(starts) - 1, 1))])
    corrections, covariances, evidence = _refine(cars, starts, priors)
    centres = cars.placed(corrections)[..., :2]
    apart_m = np.linalg.norm(centres[:, None] - centres, axis=-1).mean(axis=-1)

    # If the usual error is large, the two priors are similar, so the wide one gets more weight.
    rare = _RARE_SHARE + (1 - _RARE_SHARE) * np.prod(usual_error / wide_error) / 2
    evidence += np.log(np.r_[1 - rare, np.full(len(starts) - 1, rare)])
    # Several starts may end at one correction, which has to count once.
    rank = np.argsort(np.argsort(-evidence, kind="stable"))
    repeats = ((apart_m < _SAME_M) & (rank[:, None] > rank))[1:, 1:].any(axis=1)
    evidence[1:][repeats] = -np.inf

    # A match under a small correction is strong evidence, since two cars cannot share a place. A
    # large correction can slide cars along their lanes until some match, so it counts for less.
    best = evidence.argmax()
    matches = cars.matches(PoseFit(corrections[best], covariances[best], found=True))[0].sum()
    moved_m = np.linalg.norm(centres[best] - cars.own.boxes[:, :2], axis=1).mean()
    evidence += matches * np.log(np.interp(moved_m, [1.5, 4], [1.5, 0.3]))
    weights = softmax(np.r_[evidence, np.log(_NO_OVERLAP_ODDS)])[:-1]
    weights[apart_m[best] > _SAME_MATCHES_M] = 0
    if weights.sum() < _MIN_POSTERIOR:
        return kept
    correction = np.average(corrections, axis=0, weights=weights)
    spread = (corrections - correction)[:, :, None] * (corrections - correction)[:, None]
    return PoseFit(
        correction, np.average(covariances + spread, axis=0, weights=weights), found=True
    )


def _voted_corrections(cars: Comparison, error: NDArray) -> NDArray:
    """The corrections [H, 3] with the most votes. Each pair votes once per rotation angle."""
    step, radius_m = np.radians(1.5), 1.2
    steps = min(int(3.5 * error[2] / step), 120)
    turns = step * np.arange(-steps, steps + 1)
    boxes = cars.placed(np.outer(turns, [0, 0, 1]))[:, :, None]
    shifts = cars.listed.boxes[:, :2] - boxes[..., :2]
    parallel = np.abs(yaw_difference(cars.listed.boxes[:, 6], boxes[..., 6])) < np.radians(8)
    possible = parallel & ((shifts**2).sum(axis=-1) < (4 * error[0]) ** 2)
    votes = np.column_stack([shifts[possible], turns[np.nonzero(possible)[0]]])
    places = votes * [1, 1, 2 * radius_m / step]  # keeps the votes of different angles apart
    support = KDTree(places).query_ball_point(places, radius_m, return_length=True)
    merit = support - ((votes / error) ** 2).sum(axis=1) / 8
    merit[(support < 2) | (support < 0.6 * support.max(initial=0))] = -np.inf
    chosen: list[NDArray] = []
    while len(chosen) < _CANDIDATES and np.isfinite(merit).any():
        chosen.append(votes[merit.argmax()])
        merit[(np.abs(votes - chosen[-1]) < [2, 2, 2.5 * step]).all(axis=1)] = -np.inf
    return np.reshape(chosen, (-1, 3))


def _refine(cars: Comparison, starts: NDArray, priors: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Refine each start [H, 3] by Gauss-Newton steps, with normal priors of deviations [H, 3].

    Returns the corrections, their covariances, and the Laplace approximation of each one's log
    evidence, relative to the hypothesis that the two lists are unrelated.
    """
    corrections, variances = starts.copy(), cars.pair_variances()
    prior_precision = np.eye(3) / priors[:, None] ** 2
    # The search radius for matches starts at this size and shrinks with each step.
    search = np.eye(3) * np.minimum(priors, _RARE_ERROR)[:, None] ** 2
    for step in range(_STEPS):
        mismatch, jacobian = cars.mismatch(corrections), cars.jacobian(corrections)
        widened = variances + cars.pose_variances(corrections, search / 4**step)[:, :, None]
        # Under Student's t, a pair counts for less the worse it fits.
        pull = (_T_DEGREES + 3) / (_T_DEGREES + _squared_distance(mismatch, widened))
        weights = (match_chances(cars.odds(mismatch, widened)) * pull)[..., None] / variances
        precision = prior_precision + np.einsum(
            "hnai,hna,hnaj->hij", jacobian, weights.sum(axis=2), jacobian
        )
        gradient = np.einsum("hnai,hna->hi", jacobian, (weights * mismatch).sum(axis=2))
        covariances = np.linalg.inv(precision)
        corrections += np.einsum("hij,hj->hi", covariances, gradient - corrections / priors**2)
    odds = cars.odds(cars.mismatch(corrections), variances).sum(axis=-1)
    chance = cars.listed_chance()
    each = 1 + _VISIBLE_FRACTIONS[:, None, None] * ((1 - chance) * odds - chance)
    evidence = logsumexp(np.log(each).sum(axis=-1), axis=0) - np.log(len(_VISIBLE_FRACTIONS))
    evidence += np.linalg.slogdet(covariances @ prior_precision)[1] / 2
    return corrections, covariances, evidence - ((corrections / priors) ** 2).sum(axis=1) / 2
