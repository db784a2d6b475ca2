import numpy as np
import pytest

from airfusion_perception.evaluation import interval
from airfusion_perception.evaluation.ap import average_precision
from airfusion_perception.evaluation.interval import ap_interval


def streets(rng, count):
    """Streets of different size and difficulty: hits in order of score, scenarios, and boxes."""
    boxes = rng.integers(20, 100, count)
    scenario = np.repeat(np.arange(count), boxes)
    hits = rng.random(len(scenario)) < rng.beta(8, 2, count)[scenario]
    order = np.argsort(rng.normal(0, 0.6, len(hits)) - hits)
    return hits[order], scenario[order], boxes


def test_a_draw_is_the_ap_of_its_scenarios_written_out():
    hits, scenario, boxes = streets(np.random.default_rng(0), 6)
    times = np.array([[3, 0, 1, 0, 2, 0]])
    copies = np.repeat(hits, times[0, scenario])
    counts = np.array([[copies.sum()], [len(copies)]])
    total = int(times[0] @ boxes)
    assert interval._precision_sums(hits, scenario, times, *counts)[0] / total == pytest.approx(
        average_precision(copies, total)
    )


@pytest.mark.parametrize("count", [5, 16])
def test_the_interval_holds_the_true_ap_about_95_times_in_100(count):
    rng = np.random.default_rng(0)
    hits, _, boxes = streets(rng, 20_000)
    true_ap = average_precision(hits, boxes.sum())
    low, high = np.transpose([ap_interval(*streets(rng, count)) for _ in range(200)])
    assert 0.88 <= np.mean((low <= true_ap) & (true_ap <= high)) <= 0.99


def test_few_scenarios_have_no_interval_however_many_boxes():
    hits, scenario, boxes = streets(np.random.default_rng(0), 4)
    assert ap_interval(hits, scenario, np.r_[boxes, 0, 0, 0]) is None
