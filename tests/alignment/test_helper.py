from dataclasses import replace

import numpy as np
import pytest

from airfusion_perception.alignment.helper import align_helper, cars_of
from airfusion_perception.alignment.motion import point_owners
from airfusion_perception.alignment.settings import Corrections
from airfusion_perception.geometry.poses import transform_points
from tests.alignment.streets import HELPER_POSE, boxes_at, helper, misplaced, seen, street

POSE, DELAY = Corrections(pose=True), Corrections(delay=True)
BOTH = Corrections(pose=True, delay=True)
STREET = street(np.random.default_rng(0))
SPEEDS = np.repeat([-9.0, -6, 0, 11], 4)  # by lane
NO_LIST = seen(boxes_at())


def usual(metres, degrees):
    return np.array([metres, metres, np.radians(degrees)])


def at(time_s):
    return STREET + np.outer(SPEEDS * time_s, np.eye(7)[0])


def points_on(agent, boxes):
    """How many of the 300 points of each car lie within 0.3 m of its ends, 0.15 m of its sides."""
    points = transform_points(agent.to_ego, agent.cloud[:, :3])
    owners = point_owners(points, boxes - [0, 0, 0, 0.4, 0.3, 0, 0])
    return np.bincount(owners[owners >= 0], minlength=len(boxes))


def test_the_pose_is_put_right_in_height_too():
    error = (1.5, -1.0, 2.0)
    own = seen(misplaced(STREET, *error) + 0.3 * np.eye(7)[2])
    agent = helper(STREET, error=error, rise_m=0.3)
    aligned = align_helper(agent, own, seen(STREET), POSE, usual(1, 1))
    assert aligned.to_ego == pytest.approx(HELPER_POSE, abs=0.02) and aligned.cloud is agent.cloud


def test_a_helper_with_nothing_to_correct_is_untouched():
    agent = helper(STREET)
    assert align_helper(agent, seen(STREET), seen(STREET), BOTH, usual(0, 0)) is agent


def test_each_correction_acts_only_if_it_is_on():
    agent = helper(at(-0.03), [at(-0.13)], age_ms=30, error=(0.5, 0, 0))
    own = seen(misplaced(at(-0.03), 0.5, 0, 0))
    assert align_helper(agent, own, seen(STREET), POSE, usual(1, 1)).cloud is agent.cloud
    assert align_helper(agent, own, seen(STREET), DELAY, usual(1, 1)).to_ego is agent.to_ego


def test_both_errors_are_corrected_at_once_also_for_cars_that_the_ego_misses():
    error = (3.0, -2.0, 6.0)
    agent = helper(at(-0.3), [at(-0.4), at(-0.5)], 300, error)
    own, listed = seen(misplaced(at(-0.3), *error)), seen(STREET[::2])
    assert points_on(agent, STREET).sum() < 1000
    assert points_on(align_helper(agent, own, listed, BOTH, usual(5, 10)), STREET).min() > 280


def test_with_no_earlier_cloud_a_car_keeps_pace_with_its_lane():
    agent = helper(at(-0.1), age_ms=100)
    aligned = align_helper(agent, seen(at(-0.1)), seen(STREET[::2]), DELAY, usual(0, 0))
    assert points_on(agent, STREET)[SPEEDS > 0].max() < 210
    assert points_on(aligned, STREET).min() > 280


def test_a_car_whose_motion_nothing_tells_is_withheld():
    agent, listed = helper(at(-0.3), age_ms=300), seen(STREET[:12])
    aligned = align_helper(agent, seen(at(-0.3)), listed, DELAY, usual(0, 0))
    assert len(aligned.cloud) == len(agent.cloud) - 4 * 300
    assert points_on(aligned, STREET)[:12].min() > 280
    assert align_helper(agent, seen(at(-0.3)), NO_LIST, DELAY, usual(0, 0)) is None


def test_with_no_list_a_helper_keeps_its_pose_and_sends_only_if_that_is_usually_good():
    agent, own = helper(STREET), seen(STREET)
    assert align_helper(agent, own, NO_LIST, POSE, usual(0.2, 0.2)) is agent
    assert align_helper(agent, own, NO_LIST, POSE, usual(2, 2)) is None
    assert align_helper(agent, own, NO_LIST, POSE.replace(min_confidence=0), usual(2, 2)) is agent


def test_a_helper_whose_cars_contradict_the_list_is_silent():
    rng = np.random.default_rng(0)
    scattered = STREET.copy()
    scattered[:, :2] += 2.5 * np.exp(2j * np.pi * rng.random((16, 1))).view(float)
    assert align_helper(helper(STREET), seen(STREET), seen(scattered), POSE, usual(0, 0)) is None


def test_the_two_agents_own_cars_are_landmarks():
    body_m, error = (-1.95, 2.95, 1.1), (0.6, 0.4, 0.5)
    ego_car, helper_car, third = (0.5, 0, 0), (20.5, 3.5, 0), (10, -4, 0)
    agent = helper(STREET, error=error)
    ego = replace(agent, to_ego=np.eye(4))
    listed = cars_of(ego, boxes_at(helper_car, third), np.full(2, 0.8), body_m)
    detected = misplaced(boxes_at(ego_car, third), *error), np.full(2, 0.8)
    own = cars_of(agent, *detected, body_m)
    aligned = align_helper(agent, own, listed, POSE, usual(0.6, 0.6))
    assert aligned.to_ego == pytest.approx(HELPER_POSE, abs=0.08)
    assert len(own) == 3 and len(cars_of(replace(agent, roadside=True), *detected, body_m)) == 2


@pytest.mark.filterwarnings("error")
def test_any_mix_of_few_cars_ages_and_errors_gives_a_rigid_pose_and_finite_points():
    rng, sending = np.random.default_rng(0), 0
    for _ in range(60):
        own, listed, scans = (int(rng.choice(n)) for n in ([0, 1, 2, 5], [0, 1, 2, 16], 3))
        age_ms, usual_error = rng.choice([-30, 0, 1, 500, 5000]), rng.choice([0, 0.5, 100], 2)
        agent = helper(STREET[:own], [STREET[:own]] * scans, age_ms)
        agent = replace(agent, cloud=agent.cloud[: rng.choice([0, 5000])])
        cars = seen(STREET[:own], rng, rng.choice([0.01, 1])), seen(STREET[:listed], rng)
        if aligned := align_helper(agent, *cars, BOTH, usual(*usual_error)):
            sending += 1
            assert np.isfinite(aligned.cloud).all() and aligned.cloud.dtype == np.float32
            assert aligned.to_ego[:3, :3] @ aligned.to_ego[:3, :3].T == pytest.approx(np.eye(3))
            assert aligned.to_ego[:3, 3] == pytest.approx(HELPER_POSE[:3, 3], abs=1.5)
    assert sending >= 10
