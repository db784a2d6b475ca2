"""95 % intervals for an AP and for the difference of two, from a bootstrap over scenarios.

The frames of one scenario show the same cars on the same street, so a scenario is one sample.
Each resample draws whole scenarios with replacement. All results on the same scenarios get the
same resamples, so the APs of two results can be subtracted resample by resample.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import special

from airfusion_perception.common.jit import compiled
from airfusion_perception.evaluation.metrics.ap import average_precision

FEWEST_SCENARIOS = 5
_RESAMPLES = 1000


@dataclass(frozen=True)
class Bootstrap:
    """An AP, and its value in each resample of the scenarios."""

    ap: float | None  # None without ground truth
    scenarios: int  # those that have a true box
    resampled: NDArray | None  # None for too few scenarios; NaN in a resample with no true box

    @classmethod
    def of(cls, hits: NDArray, scenario: NDArray, boxes: NDArray) -> "Bootstrap":
        """Resample one result.

        Args:
            hits: bool [N], whether each detection is correct, in the order of `average_precision`.
            scenario: [N], the number of each detection's scenario.
            boxes: [S], the number of true boxes in each scenario.
        """
        ap, labelled = average_precision(hits, int(boxes.sum())), int(np.count_nonzero(boxes))
        if labelled < FEWEST_SCENARIOS:
            return cls(ap, labelled, None)
        return cls(ap, labelled, resampled_aps(hits, scenario, boxes, _copies(len(boxes))))

    @classmethod
    def mean(cls, seeds: Sequence["Bootstrap"]) -> "Bootstrap":
        """The mean AP over several seeds.

        Every frame draws its own channel in every seed, so resampling the scenarios resamples the
        channels too. To resample the seeds as well would count the channel's variance again.
        """
        aps = [seed.ap for seed in seeds if seed.ap is not None]
        resampled = [seed.resampled for seed in seeds if seed.resampled is not None]
        return cls(
            float(np.mean(aps)) if aps else None,
            min(seed.scenarios for seed in seeds),
            np.mean(resampled, axis=0) if len(resampled) == len(seeds) else None,
        )

    def interval(self) -> list[float] | None:
        """[low, high] for the AP, or None if fewer than `FEWEST_SCENARIOS` have true boxes."""
        if self.ap is None or self.resampled is None:
            return None
        # Plain percentiles are too narrow for few samples, so they are widened as Student's t is.
        widening = _student_factor(self.scenarios) / special.ndtri(0.975)
        offsets = (np.nanquantile(self.resampled, [0.025, 0.975]) - self.ap) * widening
        return (self.ap + offsets).clip([0, self.ap], [self.ap, 1]).tolist()


@dataclass(frozen=True)
class Difference:
    """One AP minus another on the same scenarios, with its 95 % interval."""

    difference: float | None  # None without ground truth
    low: float | None  # None for too few scenarios
    high: float | None

    @classmethod
    def of(cls, a: Bootstrap, b: Bootstrap) -> "Difference":
        """`a` minus `b`. The interval is Student's, with the bootstrap's standard error."""
        if a.ap is None or b.ap is None:
            return cls(None, None, None)
        difference = round(a.ap - b.ap, 12)  # so that rounding errors cannot decide a verdict
        if a.resampled is None or b.resampled is None:
            return cls(difference, None, None)
        resampled = a.resampled - b.resampled
        error = resampled[~np.isnan(resampled)].std(ddof=1)
        margin = round(float(error * _student_factor(min(a.scenarios, b.scenarios))), 12)
        return cls(difference, difference - margin, difference + margin)

    @property
    def verdict(self) -> str:
        """`better` or `worse` if the interval excludes zero, else `tie` or `too few scenarios`."""
        if self.low is None or self.high is None:
            return "too few scenarios"
        return "better" if self.low > 0 else "worse" if self.high < 0 else "tie"


def resampled_aps(hits: NDArray, scenario: NDArray, boxes: NDArray, copies: NDArray) -> NDArray:
    """The AP [R] of each resample, which holds `copies` [S, R] of each scenario."""
    found = np.bincount(scenario[hits], minlength=len(boxes)) @ copies
    made = np.bincount(scenario, minlength=len(boxes)) @ copies
    sums = _precision_sums(np.ascontiguousarray(hits), scenario.astype(int), copies, found, made)
    with np.errstate(invalid="ignore"):
        return sums / (boxes @ copies)


@lru_cache(maxsize=1)
def _copies(scenarios: int) -> NDArray:
    """How often each scenario is in each resample, [S, R]."""
    equal = np.full(scenarios, 1 / scenarios)
    return np.random.default_rng(0).multinomial(scenarios, equal, _RESAMPLES).T.astype(float, "C")


@lru_cache
def _student_factor(scenarios: int) -> float:
    """The half-width of a 95 % interval, in the bootstrap's standard errors."""
    return float(np.sqrt(scenarios / (scenarios - 1)) * special.stdtrit(scenarios - 1, 0.975))


@compiled(error_model="numpy")
def _precision_sums(
    hits: NDArray, scenario: NDArray, copies: NDArray, found: NDArray, made: NDArray
) -> NDArray:
    """For each resample, the interpolated precision summed over its hits.

    It walks from the last detection to the first, and counts `found` and `made` down on the way.
    """
    best, sums = np.zeros(len(found)), np.zeros(len(found))
    for row in range(len(hits) - 1, -1, -1):
        own = copies[scenario[row]]
        if hits[row]:
            for r in range(len(own)):
                best[r] = max(best[r], found[r] / max(made[r], 1.0))
                sums[r] += own[r] * best[r]
                found[r] -= own[r]
        for r in range(len(own)):
            made[r] -= own[r]
    return sums
