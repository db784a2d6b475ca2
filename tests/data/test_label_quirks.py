"""Labels and folders as other tools write them."""

import shutil

import numpy as np
import pytest

from airfusion_perception.common.errors import InputError
from airfusion_perception.common.seeds import Seed
from airfusion_perception.data.annotation import Annotation
from airfusion_perception.data.dataset import Dataset, DatasetSettings
from airfusion_perception.data.labels.merging import shared_ids
from tests.data.writing import frames, in_sensor_frame, matrix, rewrite, same_boxes, warnings
from tests.support import edit_yaml


def with_an_offset(label, _, path):
    label["vehicles"] = {f"{path.parent.name}{k}": v for k, v in label["vehicles"].items()}


def colliding(label, _, path):
    """Each agent's ids collide with the others'. They stay the same from frame to frame."""
    shift = int(path.parent.name)
    label["vehicles"] = {(k + shift) % 10_000: v for k, v in label["vehicles"].items()}


@pytest.mark.parametrize("renumber", [with_an_offset, colliding])
def test_agents_that_number_their_labels_separately(street, small, renumber):
    rewrite(street, renumber)
    for ours, clean in zip(frames(street), frames(small), strict=True):
        for agents in (1, 2, 3):
            assert same_boxes(ours.first(agents).vehicles()[1], clean.first(agents).vehicles()[1])
    (warning,) = warnings(street)
    assert "merged" in warning

    def moved(root):
        data = Dataset(root, DatasetSettings())
        return data.later(data.read(data.keys[0], Seed()).frame, 100).vehicles()[1]

    assert same_boxes(moved(street), moved(small), tolerance=3)


def test_a_run_says_once_that_it_merged_and_has_the_clean_ap(street, small, evaluate):
    rewrite(street, with_an_offset)
    ours, clean = (evaluate(root, "frames=1") for root in (street, small))
    assert (ours["ap"], ours["boxes"]) == (clean["ap"], clean["boxes"])
    assert len(ours["warnings"]) == 1 and "merged" in ours["warnings"][0]


def cars(**places):
    poses = np.array([matrix([*place, 0, 0, 0]) for place in places.values()])
    return Annotation(np.eye(4), tuple(places), poses, np.tile([4.5, 2, 1.5], (len(places), 1)))


@pytest.mark.parametrize(
    ("second", "ids"),
    [
        (cars(b=(0.4, 0.2, 0)), ("a",)),
        (cars(b=(0, 1.9, 0)), ("b",)),  # parked beside it
        (cars(b=(0, 0, 6)), ("b",)),  # on a bridge above it
        (cars(a=(0, 0, 0), b=(0.3, 0, 0)), ("a", "b")),  # one agent tells them apart
    ],
)
def test_only_boxes_that_clearly_are_one_car_are_merged(second, ids):
    assert shared_ids([cars(a=(0, 0, 0)), second]) == [("a",), ids]


def test_a_benchmark_with_its_own_rule_for_ids_is_not_merged(street, small):
    rewrite(street, with_an_offset)
    listed = sum(len(agent.annotation.ids) for agent in frames(small)[0].agents)
    assert len(frames(street, format="v2xreal", radio_range_m=70)[0].vehicles()[0]) == listed


def test_wrong_poses_are_not_taken_for_separate_numbering(street):
    def misplace(label, _, path):
        in_sensor_frame(label)
        label["lidar_pose"][4] += 40 * (int(path.parent.name) - 1000)

    rewrite(street, misplace)
    assert "same id" in warnings(street, label_frame="sensor")[0]


@pytest.mark.parametrize("key", ["object_type", "objectType", "class_name"])
def test_other_keys_for_the_class(street, small, key):
    def add_tricycle(label, *_):
        car = next(iter(label["vehicles"].values()))
        label["vehicles"][7000] = car | {"extent": [1.3, 0.6, 0.8], key: "tricycle"}

    rewrite(street, add_tricycle)
    assert frames(street)[0].vehicles()[0] == frames(small)[0].vehicles()[0]


def test_a_folder_of_pictures_is_no_agent(street):
    (street / "1").mkdir()
    (street / "1/000000_bev_visibility.png").touch()
    (street / "1/000000_additional.yaml").touch()
    frame = frames(street, strict=True)[0]
    assert [agent.id for agent in frame.agents] == ["1000", "1001", "1002"]


@pytest.mark.parametrize("agents", [2, 3])
def test_one_frame_with_labels_at_the_ego_alone(street, agents):
    for path in street.glob("*/000002.*"):
        path.unlink()
    edit_yaml(street / "1001/000000.yaml", lambda label: label.pop("vehicles"))
    with pytest.raises(InputError, match="cut short"):  # while another helper has labels
        frames(street, strict=True)
    if agents == 2:
        shutil.rmtree(street / "1002")
    else:
        edit_yaml(street / "1002/000000.yaml", lambda label: label.pop("vehicles"))
    (frame,) = frames(street, strict=True)
    assert len(frame.agents) == agents and frame.labelled


@pytest.mark.parametrize(("side", "sector"), [(1, "-180 to 0"), (-1, "0 to 180")])
def test_half_a_turn_is_named_and_the_poses_are_not_blamed(street, side, sector):
    def halve(_, cloud, __):
        cloud[side * cloud[:, 1] < 0] = np.nan

    rewrite(street, halve)
    (warning,) = warnings(street)
    assert f"no points from {sector} degrees" in warning and "pose" not in warning


@pytest.mark.parametrize(("kept", "advised"), [(2, False), (1000, True)])
def test_radians_are_advised_only_on_the_evidence_of_several_cars(street, small, kept, advised):
    ids, boxes = frames(small)[0].vehicles()
    turned = [ids[row] for row in np.argsort(np.hypot(*boxes[:, :2].T))[1 : kept + 1]]

    def change(label, *_):
        label["vehicles"] = {k: v for k, v in label["vehicles"].items() if str(k) in turned}
        for vehicle in label["vehicles"].values():
            vehicle["angle"] = np.radians(vehicle["angle"]).tolist()

    rewrite(street, change)
    assert ("label_angles=radians" in " ".join(warnings(street))) == advised
