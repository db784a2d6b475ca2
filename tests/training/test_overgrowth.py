from dataclasses import replace

import numpy as np
import pytest

from airfusion_perception.training.augment.base import Scene
from airfusion_perception.training.augment.box_points import places_in_boxes
from airfusion_perception.training.augment.overgrowth import Overgrowth
from tests.training.small import prepare
from tests.training.test_pasting import CAR, GRID, ROAD, street


def overgrowth(boxes, crowns=(), undergrowth_m=0.0, jitter_m=0.0):
    crowns = np.reshape(crowns, (-1, 6))
    return Overgrowth(crowns, undergrowth_m, jitter_m, boxes, 4.0, np.random.default_rng(0))


def added(before, after):
    return after[~np.isin(after[:, 0], before[:, 0])]


def test_a_crown_hangs_where_it_should_and_is_as_dense_as_the_cloud():
    boxes, points = street(0)
    grown = overgrowth(boxes, [0, 0, 6, 2.5, 1, 0.5]).apply(points)
    leaves, under = added(points, grown), np.hypot(*points[:, :2].T) < 6
    np.testing.assert_array_equal(grown[np.isin(grown[:, 0], points[:, 0])], points)
    assert len(leaves) == pytest.approx(under.sum() / 2, rel=0.15)
    assert [leaves[:, 2].min(), leaves[:, 2].max()] == pytest.approx([0.6, 1.6], abs=0.05)
    assert np.hypot(*leaves[:, :2].T).max() < 9


@pytest.mark.parametrize("seed", range(8))
def test_nothing_grows_in_a_vehicle_or_above_the_grid(seed):
    boxes, points = street(0.03)
    low = GRID.replace(range_m=(-40, -40, -6, 40, 40, 1))
    drawn = Overgrowth.draw(Scene(boxes, low, None), np.random.default_rng(seed))
    bush = [0, 0, 3, 0, 4, 1]
    drawn = replace(drawn, crowns=np.vstack([drawn.crowns, bush]), jitter_m=0)
    leaves = added(points, drawn.apply(points))
    assert len(leaves) and leaves[:, 2].max() < 1
    assert len(places_in_boxes(leaves, boxes)[0]) == 0


def test_undergrowth_lifts_the_ground_and_jitter_moves_everything():
    boxes, points = street(0)
    given = points.copy()
    rise_m = overgrowth(boxes, undergrowth_m=0.1).apply(points)[:, 2] - points[:, 2]
    assert rise_m[points[:, 3] == ROAD].mean() == pytest.approx(0.1, rel=0.05)
    assert not rise_m[points[:, 3] == CAR].any()
    errors = overgrowth(boxes, jitter_m=0.04).apply(points) - points
    assert errors.std(axis=0) == pytest.approx([0.04, 0.04, 0.04, 0], rel=0.05)
    np.testing.assert_array_equal(points, given)


@pytest.mark.parametrize("setting", ["overgrown_share=1", "multipath_share=1", "lift_m=1"])
def test_each_setting_reaches_the_samples(split, setting):
    plain, changed = (
        np.concatenate([batches.sample(number).pillars.points[:, 2] for number in range(4)])
        for _, batches in (prepare(split), prepare(split, f"train.{setting}"))
    )
    assert not np.array_equal(plain, changed)
