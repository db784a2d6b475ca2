import json
import os
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml

from airfusion_perception.common.errors import InputError
from airfusion_perception.common.seeds import seed_of
from airfusion_perception.data.checks.survey import survey
from airfusion_perception.data.dataset import Dataset, DatasetSettings
from airfusion_perception.data.formats.opv2v import Opv2v
from airfusion_perception.geometry.boxes import box_from_corners, corners, upright_boxes
from airfusion_perception.geometry.poses import transform_points
from tests.data import writing
from tests.data.writing import frames, same_boxes

WRITERS = {"v2v4real": writing.as_v2v4real, "v2xreal": writing.as_v2xreal}
ALIKE = {"truth_range_m": [-100, -40, -9, 100, 40, 9], "radio_range_m": 200}


def car(x, y=0, z=-1, **more):
    box = {"location": [x, y, z], "center": [0, 0, 0], "angle": [0, 0, 0]}
    return box | {"extent": [2, 1, 1]} | more


def street(folder, **agents):
    """One frame, with all agents at the origin."""
    for name, vehicles in agents.items():
        home = folder / "street" / name.lstrip("_")
        home.mkdir(parents=True)
        (home / "0.yaml").write_text(yaml.dump({"lidar_pose": [0] * 6, "vehicles": vehicles}))
        writing.save_pcd(home / "0.pcd", np.full((1, 4), 9.0))
    return folder


def true_x(root, **settings):
    limits = DatasetSettings(**settings).truth_range_m
    return sorted(frames(root, **settings)[0].ground_truth(limits)[0][:, 0])


def points(frame):
    return np.concatenate([transform_points(a.to_ego, a.cloud[:, :3]) for a in frame.agents])


def test_one_scene_in_three_conventions_has_the_same_boxes_and_ap(scene, tmp_path, evaluate):
    alike = [f"dataset.{name}={value}" for name, value in ALIKE.items()] + ["scheme=perfect"]
    original, metrics = frames(scene, **ALIKE), evaluate(scene, *alike)
    assert metrics["ap"]["0.7"] > 0.5
    for name, write in WRITERS.items():
        write(copy := Path(shutil.copytree(scene, tmp_path / name / "street")))
        for ours, theirs in zip(frames(copy, format=name, **ALIKE), original, strict=True):
            assert same_boxes(ours.vehicles()[1], theirs.vehicles()[1])
            assert np.allclose(ours.agents[1].cloud, theirs.agents[1].cloud, atol=1e-6)
            assert ours.right_handed and not ours.remarks
        other = evaluate(copy, f"dataset={name}", *alike)
        assert (other["boxes"], other["ap"]) == (metrics["boxes"], pytest.approx(metrics["ap"]))


@pytest.mark.parametrize(
    ("name", "protocol", "checkout", "tolerance"),
    # V2X-Real keeps a tilted box's edges whole, where the others keep their projections.
    [
        ("v2v4real", "official", "V2V4Real", 1e-4),
        *(("v2xreal", mode, "V2X-Real", 0.01) for mode in ("vc", "ic", "v2v", "i2i")),
    ],
)
def test_the_ground_truth_is_that_of_the_sets_own_loader(
    scene, name, protocol, checkout, tolerance
):
    peer = Path(os.environ.get("AIRFUSION_PEERS", "absent"), checkout)
    if not peer.is_dir():
        pytest.skip(f"AIRFUSION_PEERS is not a folder with a checkout of {checkout}")
    WRITERS[name](scene)
    if name == "v2xreal":
        shutil.copytree(scene / "3", scene / "-1")
        shutil.copytree(scene / "1", scene / "-2")
        shutil.copytree(scene, scene.with_name("2023-04-07-15-02-15_1_0"))
    rng = np.random.default_rng(0)
    # Labels that straddle each border, and disagree
    for path in sorted(scene.parent.glob("*/*/*.yaml")):
        label = yaml.load(path.read_text(), yaml.CLoader)
        to_world = np.eye(4) if name == "v2v4real" else writing.matrix(label["lidar_pose"])
        for key in range(60, 99):
            vehicle = car(0, obj_type="Car") | [{}, {"ass_id": -1}, {"ass_id": key + 9}][key % 3]
            reach = [110, 45, 7 if name == "v2v4real" else 18, 3, 170, 3]
            writing.place(vehicle, to_world @ writing.matrix(rng.uniform(-1, 1, 6) * reach))
            label["vehicles"][key] = vehicle
        path.write_text(yaml.dump(label | {"ego_speed": 0}))
    done = subprocess.run(
        [sys.executable, Path(__file__).with_name("peer_truth.py"), scene.parent, protocol],
        env=os.environ | {"PYTHONPATH": str(peer)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr[-3000:]
    limits = DatasetSettings(format=name).truth_range_m
    ours = frames(scene.parent, format=name, protocol=protocol)
    for frame, theirs in zip(ours, json.loads(done.stdout), strict=True):
        assert len(frame.agents) > 1
        assert same_boxes(frame.as_stored(frame.ground_truth(limits)[0]), theirs, tolerance)


def test_v2v4reals_ids_and_range(tmp_path):
    ego = {1: car(10, ass_id=7), 2: car(20, ass_id=-1), 3: car(30), 4: car(40, z=3.9)}
    ego |= {5: car(50, z=4.1), 6: car(99), 8: car(60, obj_type="Pedestrian")}
    helper = {9: car(11, ass_id=7), 2: car(21, ass_id=-1), 3: car(31), 5: car(51, obj_type="Bus")}
    assert true_x(street(tmp_path, _0=ego, _1=helper), format="v2v4real") == [
        10,
        20,
        21,
        30,
        40,
        51,
    ]


def test_only_vehicles_are_scored(tmp_path):
    others = [
        "Pedestrian",
        "person",
        "Cyclist",
        "vehicle.bicycle",
        "traffic_cone",
        "MotorcyleRider",
    ]
    vehicles = ["Car", "TRUCK", "van", "vehicle.bus.rigid", "Police Car.", None]
    listed = {n: car(n, obj_type=kind) for n, kind in enumerate(vehicles + others)}
    listed |= {20: car(20, type="walker"), 21: car(21, obj_type="Tractor")}
    street(tmp_path, _1=listed | {22: car(22, obj_type="Dog", extent=[0.4, 0.2, 0.3])})
    assert true_x(tmp_path) == [0, 1, 2, 3, 4, 5, 21]
    assert [remark.text[:17] for remark in frames(tmp_path)[0].remarks] == [
        "the class 'dog' i",
        "the class 'tracto",
    ]
    assert true_x(tmp_path, classes=["truck", "Dog"]) == [1, 22]
    assert true_x(tmp_path, format="v2xreal") == [0, 4, 5]


def test_dair_gives_the_scene_that_was_written(scene, dair):
    original = frames(scene, max_agents=2, **ALIKE)
    for root in (dair, dair.parent, dair / "cooperative"):
        read = frames(root, format="dair_v2x", **ALIKE)
        assert [(f.key.scenario, f.key.timestamp) for f in read] == [
            ("batch_3", "007000"),
            ("batch_3", "007001"),
        ]
    for ours, theirs in zip(read, original, strict=True):
        assert same_boxes(ours.vehicles()[1], theirs.vehicles()[1])
        assert np.allclose(ours.agents[1].to_ego, theirs.agents[1].to_ego)
        assert ours.agents[1].age_ms == pytest.approx(6.96, abs=1e-3)
    data = pickle.loads(pickle.dumps(Dataset(dair, DatasetSettings(format="dair_v2x"))))
    moved = data.later(data.read(data.keys[0], seed_of(0)).frame, 100).vehicles()[1]
    opv2v = Dataset(scene, DatasetSettings(max_agents=2))
    expected = opv2v.later(original[0], 100).vehicles()[1]
    assert np.median(np.abs(np.sort(moved[:, 0]) - np.sort(expected[:, 0]))) < 1e-6
    (warning,) = survey(
        data.changed(label_frame="sensor", truth_range_m=ALIKE["truth_range_m"]), []
    )
    assert "dataset.label_frame=sensor has no effect" in warning
    with pytest.raises(InputError, match="dataset=dair_v2x"):
        frames(dair)


def test_dairs_splits(dair):
    (dair / "train.json").write_text('["007001", "000001"]')
    (dair / "val.json").write_text("[7000]")
    for split, timestamp in (("train", "007001"), ("validate", "007000")):
        assert [f.key.timestamp for f in frames(dair, format="dair_v2x", split=split)] == [
            timestamp
        ]
    data = Dataset(dair, DatasetSettings(format="dair_v2x", split=str(dair / "train.json")))
    assert data.validation_split() == (dair, str(dair / "val.json"))
    with pytest.raises(InputError, match=r"neither test\.json"):
        frames(dair, format="dair_v2x", split="test")


@pytest.mark.parametrize(
    ("name", "content", "reason"),
    [
        ("vehicle-side/calib/novatel_to_world/007000.json", '{"rotation": []}', "3 x 3"),
        ("cooperative/label_world/007000.json", '[{"type": "car"', "cut short"),
        ("cooperative/label_world/007000.json", '[{"world_8_points": [NaN]}]', "finite"),
        ("cooperative/label_world/007000.json", None, "missing"),
    ],
)
def test_a_damaged_dair_file_costs_its_frame(dair, name, content, reason):
    (dair / name).write_text(content) if content else (dair / name).unlink()
    data = Dataset(dair, DatasetSettings(format="dair_v2x"))
    first, second = (data.read(key, seed_of(0)) for key in data.keys)
    assert first.frame is None and reason in first.skipped[0].reason
    assert second.frame and not second.skipped


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("cooperative/data_info.json", lambda t: t.replace("cooperative/", "../"), "outside"),
        ("cooperative/label_world/007000.json", lambda t: "[" * 100_000, "limit"),
        ("cooperative/label_world/007000.json", lambda t: t + " " * 2**22, "limit"),
    ],
)
def test_dair_files_that_stop_a_run(dair, name, change, message):
    (dair / name).write_text(change((dair / name).read_text()))
    with pytest.raises(InputError, match=message):
        frames(dair, format="dair_v2x")


def test_the_manuals_figure_from_physical_lidars(real_dair, evaluate):
    metrics = evaluate(real_dair, "dataset=dair_v2x", "checkpoint=compact")
    assert (metrics["frames"], metrics["boxes"], metrics["warnings"]) == (46, 426, [])
    assert metrics["ap"]["0.5"] == pytest.approx(0.685, abs=0.01)
    assert metrics["ap_interval"] is None


def test_a_box_comes_back_from_its_corners_in_any_order():
    rng = np.random.default_rng(0)
    for box in rng.uniform([-9, -9, -9, 3, 1, 1, -3], [9, 9, 9, 9, 2.9, 3, 3], (50, 7)):
        pose, size = box_from_corners(rng.permutation(corners(box[None])[0]))
        assert same_boxes(upright_boxes(pose[None], size[None]), [box])
    assert box_from_corners(np.ones((8, 3)))[1].tolist() == [0, 0, 0]


def test_dairs_poses_agree_with_its_own_calibration(real_dair):
    data = Dataset(real_dair, DatasetSettings(format="dair_v2x"))
    read = [data.read(key, seed_of(0)).frame for key in data.keys[::9]]
    # The example set also has the roadside's pose in the car's frame, which the reader never opens.
    for frame in read:
        path = real_dair / f"cooperative/calib/lidar_i2v/{frame.key.timestamp}.json"
        stored = np.ravel(json.loads(path.read_text())["translation"])
        assert frame.agents[1].to_ego[:3, 3] == pytest.approx(stored, abs=0.02)


def test_a_roadside_ego_sees_the_road_where_a_car_does(scene):
    def on_a_mast(label, cloud, path):
        if path.parent.name == "1000":
            cloud[:, 2] -= 3
            mast = writing.matrix(label["lidar_pose"]) @ writing.matrix([0, 0, 3, 0, 0, 0])
            label["lidar_pose"] = writing.six(mast)

    as_car = frames(scene)[0]
    writing.rewrite(scene, on_a_mast)
    (scene / "1000").rename(scene / "-1")
    frame = frames(scene, ego="roadside")[0]
    assert np.abs(points(frame) - points(as_car)).max() < 0.1
    assert same_boxes(frame.vehicles()[1], as_car.vehicles()[1], 0.1)
    stored = frame.as_stored(frame.vehicles()[1])
    assert same_boxes(stored, as_car.vehicles()[1] - [0, 0, 3, 0, 0, 0, 0])
    assert frame.positions()[0, 2] == pytest.approx(3, abs=0.1)


class BusesOnly(Opv2v):
    def is_target(self, kind):
        return kind == "bus"


def test_a_format_of_ones_own(tmp_path):
    street(tmp_path, _1={1: car(1), 2: car(2, obj_type="Bus")})
    assert true_x(tmp_path, format=f"{__name__}.BusesOnly") == [2]
    with pytest.raises(InputError, match="Did you mean 'v2xreal'"):
        DatasetSettings.parse({"format": "v2x_real"})
