"""The shift and turn that lay a helper's cars over the ego's.

A correction is (x, y, turn) in metres and radians, and turns about the helper's own sensor. Cars
look alike and stand in rows, so several corrections may fit. Each candidate is refined with soft
matches and weighed by its evidence, and one is used only if it outweighs all the others.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree
from scipy.special import logsumexp, softmax

from airfusion_perception.alignment.cars import Cars, headings, yaw_difference

_TAILS = 5.0  # the degrees of freedom of Student's t, which a pair's mismatch follows
_T_PEAK = 0.0725  # that distribution's density at 0, in three dimensions
_CHANCE_DENSITY = 0.02  # of meeting some car by chance in a lane, per m² and radian
_RARE_ERROR = np.array([1.0, 1.0, np.radians(1.0)])  # beyond the usual, as of a bad calibration
_RARE_SHARE = 0.1
_NOTHING_IN_COMMON = 0.2  # the odds of that, before the lists are compared
_IN_VIEW = np.array(
    [1, 0.4, 0.15]
)  # one building can hide most cars at once, so each share is tried
_SURE = 0.9
_SAME_M = 0.7  # two corrections that put the cars this near each other are one
_SAME_MATCHES_M = 2.0  # and this near, they pair the same cars and differ only in their prior
_CANDIDATES = 10
_STEPS = 5


@dataclass(frozen=True)
class PoseFit:
    """`correction` [3] with its `covariance` [3, 3]. If not `found`, 0 with the usual error."""

    correction: NDArray
    covariance: NDArray
    found: bool

    @classmethod
    def kept(cls, usual_error: NDArray) -> "PoseFit":
        return cls(np.zeros(3), np.diag(usual_error**2), found=False)


@dataclass(frozen=True)
class Comparison:
    """A helper's N cars beside the ego's M, all in the ego's frame as the helper believes it."""

    own: Cars
    listed: Cars
    sensor: NDArray  # [2], the helper's
    travel_variance: NDArray  # [N] in m², along each own car, for data that was moved in time

    def placed(self, corrections: NDArray) -> NDArray:
        """The own boxes under each of the corrections [H, 3]: [H, N, 7]."""
        cos, sin = np.cos(corrections[:, 2:]), np.sin(corrections[:, 2:])
        x, y = (self.own.boxes[:, :2] - self.sensor).T
        boxes = np.repeat(self.own.boxes[None], len(corrections), axis=0)
        boxes[..., 0] = cos * x - sin * y + self.sensor[0] + corrections[:, :1]
        boxes[..., 1] = sin * x + cos * y + self.sensor[1] + corrections[:, 1:2]
        boxes[..., 6] += corrections[:, 2:]
        return boxes

    def mismatch(self, corrections: NDArray) -> NDArray:
        """Where each listed car lies from each own one: along, across, in yaw. [H, N, M, 3]."""
        boxes = self.placed(corrections)[:, :, None]
        dx, dy = (self.listed.boxes[:, axis] - boxes[..., axis] for axis in (0, 1))
        cos, sin = np.cos(boxes[..., 6]), np.sin(boxes[..., 6])
        turn = yaw_difference(self.listed.boxes[:, 6], boxes[..., 6])
        return np.stack([dx * cos + dy * sin, dy * cos - dx * sin, turn], axis=-1)

    def jacobian(self, corrections: NDArray) -> NDArray:
        """How each own car moves along, across and in yaw with the correction, [H, N, 3, 3]."""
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
        """What the doubt about each correction means for each own car, [H, N, 3]."""
        jacobian = self.jacobian(corrections)
        return ((jacobian @ covariances[:, None]) * jacobian).sum(axis=-1)

    def pair_variances(self) -> NDArray:
        """Of the mismatch between two boxes of one car, [N, M, 3]."""
        variances = self.own.variances[:, None] + self.listed.variances
        variances[..., 0] += self.travel_variance[:, None]
        return variances

    def listed_chance(self) -> NDArray:
        """How likely the ego is to list each own car, [N]. Farther cars are more often hidden."""
        distance_m = np.hypot(*self.own.boxes[:, :2].T)
        return np.interp(distance_m, [15, 60, 120], [0.85, 0.4, 0.1]) * self.own.scores**0.5

    def odds(self, mismatch: NDArray, variances: NDArray) -> NDArray:
        """That each pair is one car, against the own car's not being listed: [..., N, M]."""
        spread = 1 + _squared_distance(mismatch, variances) / _TAILS
        volume = np.sqrt(variances[..., 0] * variances[..., 1] * variances[..., 2])
        density = _T_PEAK / volume * spread ** (-(_TAILS + 3) / 2)
        chance = self.listed_chance()[:, None]
        return density / _CHANCE_DENSITY * chance / (1 - chance)

    def matches(self, fit: PoseFit) -> tuple[NDArray, NDArray, NDArray]:
        """Under a fit, each pair's probability [N, M], its mismatch and that one's variances."""
        correction, covariance = fit.correction[None], fit.covariance[None]
        mismatch = self.mismatch(correction)[0]
        variances = self.pair_variances() + self.pose_variances(correction, covariance)[0, :, None]
        return match_chances(self.odds(mismatch, variances)), mismatch, variances


def _squared_distance(mismatch: NDArray, variances: NDArray) -> NDArray:
    return np.einsum("...a,...a->...", mismatch, mismatch / variances)


def match_chances(odds: NDArray) -> NDArray:
    """The probability of each pair, [..., N, M], given that no car is in two pairs.

    This is belief propagation: each own car's claim on a listed car weakens the others' claims.
    """
    free = np.ones_like(odds)
    for _ in range(3):
        claims = odds / (1 + ((odds * free).sum(axis=-1, keepdims=True) - odds * free))
        free = 1 / (1 + (claims.sum(axis=-2, keepdims=True) - claims))
    return odds * free / (1 + (odds * free).sum(axis=-1, keepdims=True))


def fit_pose(cars: Comparison, usual_error: NDArray) -> PoseFit:
    """The correction of a pose whose error has the standard deviations `usual_error` [3]."""
    kept = PoseFit.kept(usual_error)
    if min(len(cars.own), len(cars.listed)) < 2:
        return kept
    usual_error = np.maximum(usual_error, _RARE_ERROR / 100)
    wide_error = np.hypot(usual_error, _RARE_ERROR)
    # The first two candidates start from the believed pose: with the usual error, and a rare one.
    starts = np.vstack([np.zeros((2, 3)), _voted_corrections(cars, wide_error)])
    priors = np.vstack([usual_error, np.tile(wide_error, (len(starts) - 1, 1))])
    corrections, covariances, evidence = _refine(cars, starts, priors)
    centres = cars.placed(corrections)[..., :2]
    apart_m = np.linalg.norm(centres[:, None] - centres, axis=-1).mean(axis=-1)

    # Where the usual error is large, the wide prior is much the same, and stands in for it.
    rare = _RARE_SHARE + (1 - _RARE_SHARE) * np.prod(usual_error / wide_error) / 2
    evidence += np.log(np.r_[1 - rare, np.full(len(starts) - 1, rare)])
    # Several starts may end at one correction, which has to count once.
    rank = np.argsort(np.argsort(-evidence, kind="stable"))
    repeats = ((apart_m < _SAME_M) & (rank[:, None] > rank))[1:, 1:].any(axis=1)
    evidence[1:][repeats] = -np.inf

    # Two cars cannot share a place by chance. But a large correction slides cars along their
    # lanes until some meet, so there each match proves less.
    best = evidence.argmax()
    matches = cars.matches(PoseFit(corrections[best], covariances[best], found=True))[0].sum()
    moved_m = np.linalg.norm(centres[best] - cars.own.boxes[:, :2], axis=1).mean()
    evidence += matches * np.log(np.interp(moved_m, [1.5, 4], [1.5, 0.3]))
    weights = softmax(np.r_[evidence, np.log(_NOTHING_IN_COMMON)])[:-1]
    weights[apart_m[best] > _SAME_MATCHES_M] = 0
    if weights.sum() < _SURE:
        return kept
    correction = np.average(corrections, axis=0, weights=weights)
    spread = (corrections - correction)[:, :, None] * (corrections - correction)[:, None]
    return PoseFit(
        correction, np.average(covariances + spread, axis=0, weights=weights), found=True
    )


def _voted_corrections(cars: Comparison, error: NDArray) -> NDArray:
    """The corrections that the most pairs agree on, [H, 3]. A pair votes once for each turn."""
    step, radius_m = np.radians(1.5), 1.2
    steps = min(int(3.5 * error[2] / step), 120)
    turns = step * np.arange(-steps, steps + 1)
    boxes = cars.placed(np.outer(turns, [0, 0, 1]))[:, :, None]
    shifts = cars.listed.boxes[:, :2] - boxes[..., :2]
    parallel = np.abs(yaw_difference(cars.listed.boxes[:, 6], boxes[..., 6])) < np.radians(8)
    possible = parallel & ((shifts**2).sum(axis=-1) < (4 * error[0]) ** 2)
    votes = np.column_stack([shifts[possible], turns[np.nonzero(possible)[0]]])
    places = votes * [1, 1, 2 * radius_m / step]  # so that the votes of two turns never meet
    support = KDTree(places).query_ball_point(places, radius_m, return_length=True)
    merit = support - ((votes / error) ** 2).sum(axis=1) / 8
    merit[(support < 2) | (support < 0.6 * support.max(initial=0))] = -np.inf
    chosen: list[NDArray] = []
    while len(chosen) < _CANDIDATES and np.isfinite(merit).any():
        chosen.append(votes[merit.argmax()])
        merit[(np.abs(votes - chosen[-1]) < [2, 2, 2.5 * step]).all(axis=1)] = -np.inf
    return np.reshape(chosen, (-1, 3))


def _refine(cars: Comparison, starts: NDArray, priors: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Gauss-Newton steps from each start [H, 3], under a normal prior with these deviations.

    Returns the corrections, their covariances, and by Laplace's approximation the logarithm of
    each one's evidence against two lists that have nothing to do with each other.
    """
    corrections, variances = starts.copy(), cars.pair_variances()
    prior_precision = np.eye(3) / priors[:, None] ** 2
    # Matches are sought this far round at first, and less far with each step.
    search = np.eye(3) * np.minimum(priors, _RARE_ERROR)[:, None] ** 2
    for step in range(_STEPS):
        mismatch, jacobian = cars.mismatch(corrections), cars.jacobian(corrections)
        widened = variances + cars.pose_variances(corrections, search / 4**step)[:, :, None]
        # Under Student's t, a pair counts for less the worse it fits.
        pull = (_TAILS + 3) / (_TAILS + _squared_distance(mismatch, widened))
        weights = (match_chances(cars.odds(mismatch, widened)) * pull)[..., None] / variances
        precision = prior_precision + np.einsum(
            "hnai,hna,hnaj->hij", jacobian, weights.sum(axis=2), jacobian
        )
        gradient = np.einsum("hnai,hna->hi", jacobian, (weights * mismatch).sum(axis=2))
        covariances = np.linalg.inv(precision)
        corrections += np.einsum("hij,hj->hi", covariances, gradient - corrections / priors**2)
    odds = cars.odds(cars.mismatch(corrections), variances).sum(axis=-1)
    chance = cars.listed_chance()
    each = 1 + _IN_VIEW[:, None, None] * ((1 - chance) * odds - chance)
    evidence = logsumexp(np.log(each).sum(axis=-1), axis=0) - np.log(len(_IN_VIEW))
    evidence += np.linalg.slogdet(covariances @ prior_precision)[1] / 2
    return corrections, covariances, evidence - ((corrections / priors) ** 2).sum(axis=1) / 2
