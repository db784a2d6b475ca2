import json
from itertools import product

import numpy as np
import pytest

from airfusion_perception.common.errors import InputError
from airfusion_perception.data.dataset import Dataset, DatasetSettings
from tests.data.test_formats import car, street
from tests.data.writing import frames, warnings

OFFICIAL = {"format": "dair_v2x", "protocol": "official"}


def truth(root, **settings):
    limits = DatasetSettings(**settings).truth_range_m
    return [frame.ground_truth(limits)[0] for frame in frames(root, **settings)]


def test_dairs_official_rule_on_the_example_set(real_dair):
    assert sum(map(len, truth(real_dair, **OFFICIAL))) == 454
    assert warnings(real_dair, **OFFICIAL) == []


def test_dairs_official_rule_keeps_a_vehicle_with_any_corner_in_range(dair):
    to_world = frames(dair, format="dair_v2x")[0].agents[0].annotation.lidar_pose

    def label(x, y=0, z=-1, kind="Car", height=2):
        corners = np.array(list(product((-2, 2), (-1, 1), (-height / 2, height / 2))))
        corners = (corners + np.array([x, y, z])) @ to_world[:3, :3].T + to_world[:3, 3]
        return {"type": kind, "world_8_points": corners.tolist()}

    labels = [label(-2.1), label(-1), label(10), label(20, y=40.5), label(25, y=40.8)]
    labels += [label(30, z=1.9), label(40, z=2.1), label(50, kind="unknown_movable")]
    labels += [label(60, height=0), label(101)]
    (dair / "cooperative/label_world/007000.json").write_text(json.dumps(labels))
    assert truth(dair, **OFFICIAL)[0][:, 0] == pytest.approx([-1, 10, 20, 30, 101])
    assert truth(dair, format="dair_v2x")[0][:, 0].round(-1).tolist() == [10, 30, 40, 50, 60]


@pytest.fixture
def v2xreal(tmp_path):
    """Each agent lists one car, whose x tells the agent."""
    agents = {"-1": 10, "-2": 20, "1": 30, "2": 40}
    for split, name in product(("test", "train"), ("2023-03-17", "2023-04-07")):
        folder = street(tmp_path / split, **{a: {x: car(x)} for a, x in agents.items()})
        (folder / "street").rename(folder / name)
    return tmp_path


@pytest.mark.parametrize(
    ("protocol", "scenarios", "agents", "boxes"),
    [
        (None, 2, ["1", "2", "-1", "-2"], [30, 40, 10, 20]),
        ("vc", 1, ["1", "2", "-1", "-2"], [30, 40, 10, 20]),
        ("ic", 1, ["-1", "-2", "1", "2"], [10, 20, 30, 40]),
        ("v2v", 2, ["1", "2"], [30, 40]),
        ("i2i", 1, ["-1", "-2"], [10, 20]),
    ],
)
def test_v2xreals_modes(v2xreal, protocol, scenarios, agents, boxes):
    settings = {"format": "v2xreal", "protocol": protocol}
    read = frames(v2xreal, **settings)
    assert [[agent.id for agent in frame.agents] for frame in read] == [agents] * scenarios
    assert truth(v2xreal, **settings)[0][:, 0].tolist() == boxes
    assert len(frames(v2xreal, split="train", **settings)) == 2


def test_a_protocol_that_does_not_apply_is_refused(v2xreal):
    with pytest.raises(InputError, match=r"No scenario .* dataset\.protocol=vc"):
        Dataset(v2xreal / "test/2023-04-07", DatasetSettings(format="v2xreal", protocol="vc"))
    with pytest.raises(InputError, match=r"dataset\.protocol=v2v .* all_corners, official"):
        DatasetSettings.parse({"format": "dair_v2x", "protocol": "v2v"})


@pytest.mark.parametrize(
    ("settings", "name"),
    [
        ({"pose_error_m": 1}, "opv2v/official"),
        ({"format": "v2v4real"}, "v2v4real/official"),
        ({"format": "v2xreal"}, "v2xreal/all_scenarios"),
        ({"format": "v2xreal", "protocol": "i2i"}, "v2xreal/i2i"),
        ({"format": "dair_v2x"}, "dair_v2x/all_corners"),
        (OFFICIAL, "dair_v2x/official"),
        (
            {"ego": "each", "truth_range_m": (0, -40, -3, 70.4, 40, 1)},
            "opv2v/official with ego=each truth_range_m=[0,-40,-3,70.4,40,1]",
        ),
    ],
)
def test_the_protocols_name_includes_what_departs_from_it(settings, name):
    assert DatasetSettings(**settings).protocol_name == name


def test_an_agent_knows_the_scale_of_its_stored_intensity(real_dair):
    vehicle, roadside = frames(real_dair, format="dair_v2x")[0].agents
    assert (vehicle.intensity_scale, roadside.intensity_scale) == (255, 1)
    stored = vehicle.cloud[:, 3] * vehicle.intensity_scale
    assert stored.max() > 100 and np.abs(stored - stored.round()).max() < 1e-4
