import numpy as np
import pytest
from scipy.optimize import least_squares

from airfusion_perception.alignment.pose import Comparison, fit_pose, match_chances
from tests.alignment.streets import SENSOR, boxes_at, misplaced, seen, street


def fitted(own, listed, error, usual):
    """The fit, and how far it leaves the helper's worst car from where that belongs."""
    wrong = seen(misplaced(own.boxes, *error))
    cars = Comparison(wrong, listed, SENSOR + error[:2], np.zeros(len(own)))
    fit = fit_pose(cars, np.array([usual[0], usual[0], np.radians(usual[1])]))
    left = cars.placed(fit.correction[None])[0, :, :2] - own.boxes[:, :2]
    return fit, np.linalg.norm(left, axis=1).max(initial=0)


@pytest.mark.parametrize("usual", [(0.6, 0.6), (1, 1), (5, 10)])
def test_an_error_is_found_although_each_agent_has_cars_of_its_own(usual):
    for seed in range(15):
        rng = np.random.default_rng(seed)
        cars = rng.permutation(street(rng, 20))
        error = rng.normal(0, [usual[0], usual[0], usual[1]])
        fit, left_m = fitted(seen(cars[:15], rng), seen(cars[5:], rng), error, usual)
        assert fit.found and left_m < 0.4, seed


def test_the_fit_is_the_least_squares_one_for_known_pairs():
    rng = np.random.default_rng(1)
    truth = street(rng)
    own, listed = seen(misplaced(truth, 0.8, -0.5, 1)), seen(truth, rng)
    cars = Comparison(own, listed, SENSOR, np.zeros(len(own)))
    usual, pairs = np.array([1, 1, 0.02]), np.arange(len(own))

    def residuals(correction):
        scaled = cars.mismatch(correction[None])[0] / np.sqrt(cars.pair_variances())
        return np.r_[scaled[pairs, pairs].ravel(), correction / usual]

    best = least_squares(residuals, np.zeros(3))
    fit = fit_pose(cars, usual)
    deviations = np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac)))
    assert (np.abs(fit.correction - best.x) < deviations / 3).all()
    assert np.sqrt(np.diag(fit.covariance)) == pytest.approx(deviations, rel=0.25)


def test_a_pose_that_is_usually_exact_is_left_alone_unless_it_is_clearly_off():
    rng = np.random.default_rng(2)
    truth = street(rng)
    own, listed = seen(truth, rng), seen(truth, rng)
    assert fitted(own, listed, np.zeros(3), (0, 0))[1] < 0.02
    assert fitted(own, listed, np.array([1.0, 0.5, 1.0]), (0, 0))[1] < 0.25


def test_a_row_of_like_cars_is_used_only_if_the_error_is_well_under_its_spacing():
    row = boxes_at(*((x, 0, 0) for x in range(0, 84, 6)))
    error = np.array([0.9, 0.3, 0.5])
    fit, left_m = fitted(seen(row[3:10]), seen(row), error, (0.6, 0.6))
    assert fit.found and left_m < 0.1
    assert not fitted(seen(row[3:10]), seen(row), error + np.array([6, 0, 0]), (5, 10))[0].found


@pytest.mark.parametrize("usual", [(0.6, 0.6), (5, 10)])
def test_lists_of_different_streets_are_hardly_ever_matched(usual):
    rng = np.random.default_rng(3)
    found = 0
    for _ in range(20):
        cars = rng.permutation(street(rng, 20))
        found += fitted(seen(cars[:10], rng), seen(cars[10:], rng), np.zeros(3), usual)[0].found
    assert found <= 1


@pytest.mark.parametrize(("own", "listed"), [(0, 0), (0, 5), (5, 0), (1, 5), (5, 1)])
def test_with_too_little_in_common_the_pose_is_kept(own, listed):
    truth = street(np.random.default_rng(4))
    fit, _ = fitted(seen(truth[:own]), seen(truth[:listed]), np.array([0.5, 0, 0]), (0.6, 0.6))
    assert not fit.found and not fit.correction.any()
    assert fit.covariance[0, 0] == pytest.approx(0.36)


def test_two_cars_share_their_claim_on_one():
    # The three possible worlds have the weights 1, 30 and 10.
    chances = match_chances(np.array([[30.0], [10.0]]))
    assert chances[:, 0] == pytest.approx([30 / 41, 10 / 41])
