import numpy as np
import pytest
import shapely

from airfusion_perception.geometry.boxes import footprints
from airfusion_perception.training.augment.masking import Masking
from tests.training.small import prepare

BOX = np.array([[3.0, -2.0, -1.0, 4.7, 1.9, 1.5, 0.6]])
POINTS = np.random.default_rng(0).uniform([-1, -6, -2.5, 0], [7, 2, 0.5, 1], (60_000, 4))


def lost(kept_share):
    left = Masking(BOX, kept_share[None], np.random.default_rng(1)).apply(POINTS)
    return ~np.isin(POINTS[:, 3], left[:, 3])


def inside(box, low_m, high_m):
    within = shapely.contains_xy(shapely.Polygon(footprints(box)[0]), *POINTS[:, :2].T)
    return within & (low_m < POINTS[:, 2]) & (POINTS[:, 2] < high_m)


def test_a_vehicle_loses_its_share_of_points_and_the_road_under_it_none():
    vehicle = inside(BOX + np.array([0, 0, 0, 0.3, 0.3, 0, 0]), -1.6, -0.1)
    assert np.array_equal(lost(np.zeros((4, 2, 3))), vehicle)
    assert lost(np.full((4, 2, 3), 0.3)).sum() / vehicle.sum() == pytest.approx(0.7, abs=0.02)


def test_a_dark_part_takes_just_its_own_points():
    kept_share = np.ones((4, 2, 3))
    kept_share[3, :, 2] = 0  # the top third of the front quarter
    x, y = BOX[0, :2] + 1.875 * np.array([np.cos(0.6), np.sin(0.6)])
    front = np.array([[x, y, 0, 1.25, 2.2, 1, 0.6]])
    assert np.array_equal(lost(kept_share), inside(front, -0.6, -0.1))


def test_masked_samples_have_fewer_pillars_on_vehicles(split):
    words = "train.distorted_share=1", "train.crop_m=null"
    whole, masked = (
        sum(len(batches.sample(number).labels.pillar) for number in range(4))
        for _, batches in (prepare(split, *words, f"train.masked_share={s}") for s in (0, 1))
    )
    assert 0.4 * whole < masked < 0.95 * whole
