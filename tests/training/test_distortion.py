from dataclasses import replace

import numpy as np
import pytest

from airfusion_perception.training.augment.distortion import Distortion
from tests.training.small import prepare


def cloud():
    points = np.random.default_rng(0).uniform(-30, 30, (20_000, 4)).astype(np.float32)
    points[:, 3] = np.arange(len(points))  # the intensity tells the points apart
    return points


def distortion(seed=0, **flaws):
    flawless = {"bends_m": np.zeros((6, 3)), "patch_level": 1, "lost_share": 0, "stray_share": 0}
    return replace(Distortion.draw(None, np.random.default_rng(seed)), **flawless | flaws)


def test_each_flaw_has_its_share_and_leaves_the_cloud_as_it_was():
    points = cloud()
    assert np.array_equal(distortion().apply(points), points)
    assert len(distortion(lost_share=0.3).apply(points)) == pytest.approx(14_000, abs=250)
    # The product of two sines is positive in half of space.
    assert len(distortion(patch_level=0).apply(points)) == pytest.approx(10_000, abs=250)
    moved = (distortion(stray_share=0.1).apply(points) != points).any(axis=1)
    assert moved.mean() == pytest.approx(0.1, abs=0.01)
    assert np.array_equal(points, cloud())


def test_all_agents_see_the_same_bent_surface_within_a_box_s_margin():
    points, largest_m = cloud(), 0.0
    for seed in range(20):
        flaws = replace(Distortion.draw(None, np.random.default_rng(seed)), stray_share=0)
        first, second = flaws.apply(points), flaws.apply(points)
        _, here, there = np.intersect1d(first[:, 3], second[:, 3], return_indices=True)
        np.testing.assert_allclose(first[here], second[there], atol=1e-5)
        largest_m = max(largest_m, (first - points[first[:, 3].astype(int)]).std(axis=0).max())
    assert 0.03 < largest_m < 0.12


def test_distorting_a_sample_changes_its_points_and_no_other_draw(split):
    plain, distorted = (
        [prepare(split, f"train.distorted_share={share}")[1].sample(n) for n in range(3)]
        for share in (0, 1)
    )
    for before, after in zip(plain, distorted, strict=True):
        assert not np.array_equal(before.pillars.points, after.pillars.points)
        assert np.array_equal(before.pillars.origins, after.pillars.origins)
        assert before.radio == after.radio
