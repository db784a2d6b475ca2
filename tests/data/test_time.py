"""Delay, earlier scans and later truth, on a street whose motion is known in closed form."""

import numpy as np
import pytest
import yaml

from airfusion_perception.common.seeds import seed_of
from airfusion_perception.data.checks.helper_errors import idle_errors
from airfusion_perception.data.dataset import Dataset, DatasetSettings
from tests.data.writing import frames, save_pcd


def street(folder, ticks):
    """The helper drives at 10 m/s, and a car at 20 m/s while it turns by 20 degrees a second.

    Each cloud is one point, whose z is its tick.
    """
    for agent in (1, 2):
        (folder / str(agent)).mkdir()
        for tick in ticks:
            car = {"location": [tick, 5, 0], "center": [0, 0, 0], "angle": [0, 176 + tick, 0]}
            pose = [(agent - 1) * tick / 2, 0, 0, 0, 0, 0]
            label = {"lidar_pose": pose, "vehicles": {9: car | {"extent": [2, 1, 1]}}}
            (folder / f"{agent}/{tick:06d}.yaml").write_text(yaml.dump(label))
            save_pcd(folder / f"{agent}/{tick:06d}.pcd", np.array([[9, 9, tick, 0]]))
    return folder


def sent(root, **settings):
    return [(f.agents[1].cloud[0, 2], f.agents[1].age_ms) for f in frames(root, **settings)]


def test_delay_goes_by_timestamps(tmp_path):
    street(tmp_path, [0, 2, 4, 8, 12, 40])
    expected = [(0, 0), (0, 100), (0, 200), (4, 200), (8, 200), (40, 0)]
    assert sent(tmp_path, fixed_delay_ms=200) == expected
    assert sent(tmp_path, fixed_delay_ms=200, tick_ms=100)[:3] == [(0, 0), (0, 200), (2, 200)]
    assert sent(tmp_path, fixed_delay_ms=200, format="v2xreal")[2] == (2, 200)


def test_earlier_scans_are_earlier_and_share_the_error(tmp_path):
    street(tmp_path, range(0, 12, 2))
    errors = {"fixed_delay_ms": 100, "pose_error_m": 1, "height_error_m": 1}
    read = frames(tmp_path, history=3, **errors)
    assert [len(frame.agents[1].earlier) for frame in read] == [0, 0, 1, 2, 3, 3]
    ego, helper = read[-1].agents
    assert [(s.cloud[0, 2], s.age_ms) for s in helper.earlier] == [(6, 200), (4, 300), (2, 400)]
    assert np.abs(helper.to_ego[:3, 3] - [4, 0, 0]).min() > 1e-3
    assert (helper.earlier[1].to_ego - helper.to_ego)[:3, 3] == pytest.approx([-2, 0, 0])
    assert np.array_equal(helper.to_ego, frames(tmp_path, **errors)[-1].agents[1].to_ego)
    assert [scan.age_ms for scan in ego.earlier] == [100, 200, 300]


@pytest.mark.parametrize("later_ms", [0, 30, 100, 222, 900])
def test_the_truth_moves_on_between_and_beyond_the_frames(tmp_path, later_ms):
    data = Dataset(street(tmp_path, [0, 2, 4, 8]), DatasetSettings())
    for key in data.keys:
        (box,) = data.later(data.read(key, seed_of(0)).frame, later_ms).vehicles()[1]
        tick = int(key.timestamp) + later_ms / 50
        assert box[:2] == pytest.approx([tick, 5])
        assert np.degrees(box[6]) % 360 == pytest.approx(176 + tick)


@pytest.mark.parametrize(
    ("ticks", "settings", "words"),
    [
        (range(0, 20, 2), {"delay_ms": 40}, "dataset.delay_ms=40 cannot act"),
        (range(0, 20, 2), {"fixed_delay_ms": 50}, "cannot act"),
        (range(0, 20, 2), {"delay_ms": 80}, "under one frame"),
        (range(0, 20, 2), {"fixed_delay_ms": 140}, "90 ms late on average"),
        (range(0, 50, 10), {"delay_ms": 200}, "500 ms apart"),
        ([0], {"fixed_delay_ms": 100}, "one frame"),
        ([0, 2], {"delay_ms": 500}, "cut to 100 ms"),
        (range(9), {"fixed_delay_ms": 100}, "dataset.tick_ms"),
        ([0], {"pose_error_m": 1, "max_agents": 1}, "dataset.max_agents is 1"),
        (range(0, 20, 2), {"fixed_delay_ms": 300, "pose_error_m": 1}, None),
        ([0, 2], {"fixed_delay_ms": 100}, None),
        ([0, 2, 4], {"delay_ms": 200}, None),
    ],
)
def test_errors_that_cannot_act_are_named(tmp_path, ticks, settings, words):
    data = Dataset(street(tmp_path, ticks), DatasetSettings(**settings))
    found = list(idle_errors(data, data.keys, data.settings, data.settings.max_agents))
    assert [words in sentence for sentence in found] == ([True] if words else [])
