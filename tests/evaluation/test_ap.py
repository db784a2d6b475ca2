import numpy as np
import pytest

from airfusion_perception.evaluation.metrics.ap import average_precision, match


def test_a_case_worked_out_on_paper():
    hits = np.array([True, False, False, True, True])  # precision 1, then 3/5 for both of the last
    assert average_precision(hits, 4) == pytest.approx((1 + 0.6 + 0.6) / 4)


def test_no_truth_is_null_and_no_detections_is_zero():
    assert average_precision(np.array([False]), 0) is None
    assert average_precision(np.empty(0, bool), 3) == 0


@pytest.mark.parametrize("seed", range(20))
def test_matching_equals_the_plain_greedy_loop(seed):
    rng = np.random.default_rng(seed)
    iou = rng.random((12, 9)) * (rng.random((12, 9)) < 0.25)
    free, expected = list(range(9)), []
    for row in iou:
        best = max(free, key=row.__getitem__, default=None)
        expected.append(best if best is not None and row[best] >= 0.3 else -1)
        free = [box for box in free if box != expected[-1]]
    assert match(iou, 0.3).tolist() == expected
