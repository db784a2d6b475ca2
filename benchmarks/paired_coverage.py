"""How often the paired interval covers the true difference of two APs, on made-up streets.

Streets differ in size, in difficulty, and in how much more scheme A finds than scheme B. Both
schemes see the same vehicles, and a channel that is drawn for each street and seed adds noise.
The truth is the difference on 200,000 streets. The last column shows what would happen if the
seeds were resampled on top of the scenarios.

Run: python -m benchmarks.paired_coverage [--trials N]
"""

import argparse

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.evaluation.metrics.ap import average_precision
from airfusion_perception.evaluation.metrics.interval import Bootstrap, Difference

Result = tuple[NDArray, NDArray, NDArray]  # the arguments of `Bootstrap.of`


def streets(
    rng: np.random.Generator, count: int, seeds: int, advantage: float
) -> list[list[Result]]:
    """The results of A and of B in each seed. With no `advantage` they are equally good."""
    boxes = rng.integers(10, 50, count)
    scenario = np.repeat(np.arange(count), boxes)
    visible = rng.normal(1, 0.4, count)[scenario] + rng.normal(0, 1, len(scenario))
    gain = advantage * rng.exponential(1, count)[scenario]

    def detect(margin: NDArray) -> Result:
        margin = margin + rng.normal(0, 0.3, count)[scenario] + rng.normal(0, 0.3, len(margin))
        order = np.argsort(rng.normal(0, 1, len(margin)) - margin)
        return margin[order] > 0, scenario[order], boxes

    return [[detect(visible + own) for _ in range(seeds)] for own in (gain, 0)]


def true_difference(advantage: float, count: int = 200_000) -> float:
    if not advantage:
        return 0.0
    both = streets(np.random.default_rng(1), count, 1, advantage)
    a, b = (average_precision(hits, boxes.sum()) or 0.0 for ((hits, _, boxes),) in both)
    return a - b


def coverage(count: int, seeds: int, advantage: float, truth: float, trials: int) -> NDArray:
    """The share of intervals that hold `truth`: as computed, and with the seeds resampled too."""
    rng, covered = np.random.default_rng(0), np.zeros(2)
    for _ in range(trials):
        both = [[Bootstrap.of(*r) for r in own] for own in streets(rng, count, seeds, advantage)]
        means = [Bootstrap.mean(own) for own in both]
        chosen, twice = rng.integers(seeds, size=(seeds, 1000)), []
        for mean, own in zip(means, both, strict=True):
            resampled = np.take_along_axis(np.array([s.resampled for s in own]), chosen, 0)
            twice.append(Bootstrap(mean.ap, mean.scenarios, resampled.mean(axis=0)))
        for column, pair in enumerate((means, twice)):
            found = Difference.of(*pair)
            assert found.low is not None and found.high is not None
            covered[column] += found.low <= truth <= found.high
    return covered / trials


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--trials", type=int, default=1000)
    trials = parser.parse_args().trials
    print("true difference  scenarios  seeds  covered  with seeds resampled too")
    for advantage in (0, 0.3):
        truth = true_difference(advantage)
        for count, seeds in ((5, 1), (5, 3), (10, 1), (10, 3), (16, 3), (40, 1)):
            ours, twice = coverage(count, seeds, advantage, truth, trials)
            print(f"{truth:15.3f}  {count:9}  {seeds:5}  {ours:7.1%}  {twice:24.1%}", flush=True)
