import numpy as np
import pytest

from airfusion_perception.evaluation.metrics.ap import average_precision
from airfusion_perception.evaluation.metrics.interval import Bootstrap, Difference, resampled_aps
from benchmarks.paired_coverage import coverage, true_difference


def streets(rng, count):
    """Streets of different size and difficulty: hits in order of score, scenarios, and boxes."""
    boxes = rng.integers(20, 100, count)
    scenario = np.repeat(np.arange(count), boxes)
    hits = rng.random(len(scenario)) < rng.beta(8, 2, count)[scenario]
    order = np.argsort(rng.normal(0, 0.6, len(hits)) - hits)
    return hits[order], scenario[order], boxes


def test_a_draw_is_the_ap_of_its_scenarios_written_out():
    hits, scenario, boxes = streets(np.random.default_rng(0), 6)
    copies = np.array([[3.0, 0, 1, 0, 2, 0], [0, 1, 1, 4, 0, 0]])
    written_out = [
        average_precision(np.repeat(hits, own[scenario].astype(int)), own @ boxes) for own in copies
    ]
    assert resampled_aps(hits, scenario, boxes, copies.T.copy()) == pytest.approx(written_out)


@pytest.mark.parametrize("count", [5, 16])
def test_the_interval_holds_the_true_ap_about_95_times_in_100(count):
    rng = np.random.default_rng(0)
    hits, _, boxes = streets(rng, 20_000)
    true_ap = average_precision(hits, boxes.sum())
    low, high = np.transpose([Bootstrap.of(*streets(rng, count)).interval() for _ in range(200)])
    assert 0.88 <= np.mean((low <= true_ap) & (true_ap <= high)) <= 0.99


def test_few_scenarios_have_no_interval_however_many_boxes():
    hits, scenario, boxes = streets(np.random.default_rng(0), 4)
    result = Bootstrap.of(hits, scenario, np.r_[boxes, 0, 0, 0])
    assert result.interval() is None
    assert Difference.of(result, result).verdict == "too few scenarios"


@pytest.mark.parametrize(("count", "seeds", "advantage"), [(5, 1, 0), (8, 3, 0.3)])
def test_the_paired_interval_holds_the_true_difference_about_95_times_in_100(
    count, seeds, advantage
):
    truth = true_difference(advantage, 20_000)
    assert 0.9 <= coverage(count, seeds, advantage, truth, trials=200)[0] <= 0.985


def test_one_box_decides_nothing_but_a_small_gain_on_every_street_does():
    hits, scenario, boxes = streets(np.random.default_rng(0), 8)
    base = Bootstrap.of(hits, scenario, boxes)
    misses = [np.flatnonzero(~hits & (scenario == street))[0] for street in range(8)]
    one, each = (
        Bootstrap.of(hits | np.isin(np.arange(len(hits)), found), scenario, boxes)
        for found in (misses[:1], misses)
    )
    assert Difference.of(one, base).difference > 0
    verdicts = [Difference.of(*pair).verdict for pair in ((one, base), (each, base), (base, each))]
    assert verdicts == ["tie", "better", "worse"]
    assert each.interval()[0] < base.ap  # without the pairing, that gain would not show
