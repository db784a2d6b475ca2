import numpy as np
import pytest

from airfusion_perception.training.augment.base import Scene
from airfusion_perception.training.augment.multipath import Multipath

BOXES = np.array([[0, 0, -1.1, 4, 2, 1.6, 0], [20, 0, -1.1, 4, 2, 1.6, 0]])
ON_CARS = np.random.default_rng(0).uniform([-2, -1, -1.7, 0], [2, 1, -0.3, 0], (4000, 4))
POINTS = np.r_[ON_CARS, ON_CARS + np.array([20, 0, 0, 1]), [[9, 0, -1.9, 1]]].astype(np.float32)
FIRST = POINTS[:, 3] == 0


def flawed(strays=0.0, mirrored=0.0, top=1.0):
    """The first car has these flaws, and the other none."""
    shares = np.array([[strays, 0], [mirrored, 0], [top, 1]])
    points = Multipath(BOXES, *shares, np.random.default_rng(1)).apply(POINTS)
    np.testing.assert_array_equal(points[points[:, 3] == 1], POINTS[~FIRST])
    return points[points[:, 3] == 0]


def test_a_share_of_the_points_strays():
    assert (flawed(strays=0.2) != POINTS[FIRST]).any(axis=1).mean() == pytest.approx(0.2, abs=0.02)


def test_a_mirror_image_lies_as_far_under_the_road():
    points = flawed(mirrored=0.1)
    assert (points[:, 2] < -1.9).mean() == pytest.approx(0.1, abs=0.02)
    assert np.abs(points[:, 2] + 1.9) == pytest.approx(POINTS[FIRST, 2] + 1.9, abs=1e-5)


def test_an_unseen_top_leaves_the_lower_part():
    # A box is lifted 0.15 m off the road.
    np.testing.assert_array_equal(flawed(top=0.5), POINTS[FIRST & (POINTS[:, 2] <= -0.95)])


def test_many_vehicles_stay_whole_and_none_loses_all():
    drawn = Multipath.draw(Scene(BOXES.repeat(500, axis=0), None, None), np.random.default_rng(0))
    whole = (drawn.stray_share == 0) & (drawn.mirrored_share == 0) & (drawn.top == 1)
    assert whole.mean() == pytest.approx(0.5 * 0.8 * 0.8, abs=0.04)
    assert drawn.top.min() >= 0.45 and (drawn.stray_share + drawn.mirrored_share).max() < 0.4
    nothing = Multipath.draw(Scene(BOXES[:0], None, None), np.random.default_rng(0))
    np.testing.assert_array_equal(nothing.apply(POINTS), POINTS)
