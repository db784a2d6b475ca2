"""A 95 % interval for an AP, by drawing whole scenarios with replacement.

The frames of one scenario show the same cars on the same street, so a scenario is one sample.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import special

from airfusion_perception.common.jit import compiled
from airfusion_perception.evaluation.ap import average_precision

FEWEST_SCENARIOS = 5
_DRAWS = 1000


def ap_interval(hits: NDArray, scenario: NDArray, boxes: NDArray) -> list[float] | None:
    """[low, high], or None if fewer than `FEWEST_SCENARIOS` have true boxes.

    `hits` [N] is as for `average_precision`, `scenario` [N] has each detection's scenario, and
    `boxes` [S] counts each scenario's true boxes.
    """
    count, labelled = len(boxes), np.count_nonzero(boxes)
    if labelled < FEWEST_SCENARIOS:
        return None
    times = np.random.default_rng(0).multinomial(count, np.full(count, 1 / count), _DRAWS)
    times = times[times @ boxes > 0]
    found = times @ np.bincount(scenario[hits], minlength=count)
    made = times @ np.bincount(scenario, minlength=count)
    aps = _precision_sums(hits, scenario, times, found, made) / (times @ boxes)
    # Plain percentiles are too narrow for few samples, so they are widened as Student's t is.
    student = np.sqrt(labelled / (labelled - 1)) * special.stdtrit(labelled - 1, 0.975)
    ap = average_precision(hits, int(boxes.sum())) or 0.0
    reach = (np.quantile(aps, [0.025, 0.975]) - ap) * student / special.ndtri(0.975)
    return (ap + reach).clip([0, ap], [ap, 1]).tolist()


@compiled()
def _precision_sums(
    hits: NDArray, scenario: NDArray, times: NDArray, all_found: NDArray, all_made: NDArray
) -> NDArray:
    """For each draw, the interpolated precision summed over its hits, from the last back."""
    sums = np.zeros(len(times))
    for draw in range(len(times)):
        found, made, best, total = all_found[draw], all_made[draw], 0.0, 0.0
        for row in range(len(hits) - 1, -1, -1):
            copies = times[draw, scenario[row]]
            if hits[row] and copies:
                best = max(best, found / made)
                total += copies * best
                found -= copies
            made -= copies
        sums[draw] = total
    return sums
