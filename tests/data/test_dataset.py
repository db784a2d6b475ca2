import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from airfusion_perception.common.errors import DamagedFileError, InputError
from airfusion_perception.common.prefetch import prefetch
from airfusion_perception.common.seeds import seed_of
from airfusion_perception.data import read_cloud
from airfusion_perception.data.clouds import disk_cache as cache
from airfusion_perception.data.clouds import loader as clouds
from airfusion_perception.data.dataset import Dataset, DatasetSettings
from airfusion_perception.data.frames import Agent
from airfusion_perception.data.parsing import safe_yaml
from airfusion_perception.data.pillars import make_pillars
from airfusion_perception.geometry.grid import Grid
from airfusion_perception.geometry.poses import pose_matrix
from tests.support import edit_yaml

RANGE = DatasetSettings().truth_range_m


def readings(root, seed=0, **settings):
    data = Dataset(root, DatasetSettings(**settings))
    return [data.read(key, seed_of(seed, key)) for key in data.keys]


def summary(root, **settings):
    return [
        (
            r.frame.key.timestamp,
            [(a.id, len(a.cloud)) for a in r.frame.agents],
            r.frame.vehicles()[1].tolist(),
            r.skipped,
        )
        for r in readings(root, **settings)
    ]


def agents(reading):
    return [agent.id for agent in reading.frame.agents]


def test_the_real_scene_has_opencoods_boxes_and_pillars(real_scene):
    found = []
    for reading in readings(real_scene, ego="each"):
        pillars = make_pillars(reading.frame.agents, Grid(), 32)
        cells = [len(set(pillars.cell[pillars.agent >= first])) for first in (0, 1)]
        found.append(
            [len(reading.frame.ground_truth(RANGE)[0]), *np.bincount(pillars.agent), *cells]
        )
    assert found == [
        [27, 3298, 2955, 1936, 7466, 4716],
        [27, 2910, 3459, 3170, 8767, 6265],
        [27, 4583, 2821, 2112, 8890, 4705],
    ]


def test_stray_things_change_nothing(scene):
    clean = summary(scene.parent)
    for copy in (
        f"{scene} copy",
        f"{scene} (1)",
        f"{scene}.bak",
        scene.parent / "backup" / "x",
        scene.parent / "__MACOSX" / "x",
    ):
        shutil.copytree(scene, copy, copy_function=lambda source, target: open(target, "w").close())
    shutil.copytree(scene / "1001", scene / "1001 - Copy")
    for folder in (scene.parent, scene, scene / "1000"):
        for name in (
            ".DS_Store",
            "._000004.yaml",
            "notes.txt",
            "000004 (1).yaml",
            "000004.yaml.bak",
            "000004_additional.yaml",
            "000004_camera0.png",
        ):
            (folder / name).write_bytes(b"\0junk")
    (scene / "1001/000000.pcd").rename(scene / "1001/000000.PCD")
    (scene / "1002/000002.yaml").rename(scene / "1002/2.YML")
    assert summary(scene.parent) == clean


def test_every_way_to_name_the_root(scene, tmp_path):
    clean = summary(scene)
    assert summary(tmp_path, split="test") == summary(tmp_path) == clean
    (tmp_path / "deep/train").mkdir(parents=True)
    (tmp_path / "deep/validate").mkdir()
    (tmp_path / "deep/validate/validate").symlink_to(scene.parent)
    assert (
        summary(tmp_path / "deep", split="validate") == summary(tmp_path / "deep/validate") == clean
    )
    with pytest.raises(InputError, match="Did you mean 'validate'"):
        summary(tmp_path / "deep", split="valid")


def test_archives_get_their_cure(tmp_path):
    (tmp_path / "train.zip.partaa").touch()
    with pytest.raises(InputError, match="Join any parts"):
        readings(tmp_path)


def test_the_ego_is_first_in_string_order_and_a_roadside_unit_only_on_request(scene):
    shutil.copytree(scene / "1002", scene / "-2")
    for old, new in (("1000", "641"), ("1001", "1045"), ("1002", "-1")):
        (scene / old).rename(scene / new)
    assert agents(readings(scene, radio_range_m=500)[0]) == ["1045", "641", "-1", "-2"]
    assert {reading.frame.key.ego for reading in readings(scene, ego="each")} == {"1045", "641"}
    assert agents(readings(scene, radio_range_m=1)[0]) == ["1045"]
    assert agents(readings(scene, ego="-2", radio_range_m=500)[0]) == ["-2", "1045", "641", "-1"]
    assert readings(scene, ego="roadside")[0].frame.key.ego == "-1"


@pytest.mark.parametrize("kind", ["pcd", "yaml"])
@pytest.mark.parametrize(
    ("content", "reason"),
    [
        (None, "missing"),
        (b"", "empty"),
        (b"version https://git-lfs.github.com/spec/v1\n", "LFS"),
        (200, "cut short"),
    ],
)
def test_a_damaged_helper_is_left_out_of_that_frame(scene, kind, content, reason):
    path = scene / f"1001/000000.{kind}"
    path.unlink() if content is None else path.write_bytes(
        path.read_bytes()[:content] if content == 200 else content
    )
    first, second = readings(scene)
    assert (agents(first), agents(second)) == (["1000", "1002"], ["1000", "1001", "1002"])
    assert [(error.path, reason in error.reason) for error in first.skipped] == [(str(path), True)]
    with pytest.raises(DamagedFileError, match=reason):
        readings(scene, strict=True)


def test_agents_are_matched_by_timestamp(scene):
    late = readings(scene)[1].frame.agents[1].cloud
    for path in scene.glob("1001/000000.*"):
        path.rename(path.with_stem("000004"))
    first, second, third = readings(scene)
    assert "1001" not in agents(first) and third.frame is None
    assert np.array_equal(second.frame.agents[1].cloud, late)


def test_labels_in_the_sensors_frame(scene):
    def one_car_ahead(content):
        content["vehicles"] = {
            1: {
                "location": [9, 0, -2],
                "center": [0, 0, 1],
                "angle": [0, 0, 0],
                "extent": [2, 1, 1],
            }
        }

    edit_yaml(scene / "1000/000000.yaml", one_car_ahead)
    frame = readings(scene, label_frame="sensor", max_agents=1)[0].frame
    assert frame.vehicles()[1][0] == pytest.approx([9, 0, -1, 4, 2, 2, 0])


def test_helper_errors_move_the_data_and_not_the_truth(scene):
    true = readings(scene)[1].frame
    data = Dataset(scene, DatasetSettings(pose_error_m=0.5, heading_error_deg=2))
    frames = [data.read(true.key, seed_of(seed)).frame for seed in range(300)]
    errors = np.array(
        [
            [np.linalg.inv(t.to_ego) @ a.to_ego for t, a in zip(true.agents, f.agents, strict=True)]
            for f in frames
        ]
    )
    assert errors[:, :, 0, 3].std(axis=0) == pytest.approx([0, 0.5, 0.5], rel=0.12)
    assert np.degrees(errors[:, :, 1, 0]).std(axis=0) == pytest.approx([0, 2, 2], rel=0.12)
    assert abs(np.corrcoef(errors[:, 1:, 0, 3].T)[0, 1]) < 0.2
    delayed = readings(scene, delay_ms=5000)[1].frame
    assert np.array_equal(delayed.agents[1].cloud, readings(scene)[0].frame.agents[1].cloud)
    assert (
        delayed.vehicles()[1].tolist()
        == frames[0].vehicles()[1].tolist()
        == true.vehicles()[1].tolist()
    )


def test_each_file_is_parsed_once(split, monkeypatch):
    parsed = []
    for module, name in ((clouds, "read_stored_cloud"), (safe_yaml, "read_yaml")):
        original = getattr(module, name)
        monkeypatch.setattr(
            module, name, lambda path, read=original: parsed.append(path) or read(path)
        )
    data = Dataset(split, DatasetSettings(ego="each"))
    list(prefetch(lambda key: data.read(key, seed_of(0)), data.keys, 3))
    assert len(parsed) == len(set(parsed)) == 24


def test_the_cache_is_shared_notices_changes_and_is_rebuilt(scene, tmp_path, monkeypatch):
    path, folder = scene / "1000/000000.pcd", tmp_path / "cache"
    with ThreadPoolExecutor(4) as pool:
        copies = list(pool.map(lambda _: cache.read_cloud_cached(folder, path).points, range(4)))
    (entry,) = folder.iterdir()
    with monkeypatch.context() as patch:
        patch.setattr(cache, "read_stored_cloud", pytest.fail)
        copies.append(cache.read_cloud_cached(folder, path).points)
    whole = entry.read_bytes()
    for damaged in (b"", whole[:999], whole[:5000] + b"flip" + whole[5004:]):
        entry.write_bytes(damaged)
        copies.append(cache.read_cloud_cached(folder, path).points)
    assert all(np.array_equal(cloud, read_cloud(path)) for cloud in copies)
    shutil.copy(scene / "1001/000000.pcd", path)
    assert np.array_equal(cache.read_cloud_cached(folder, path).points, read_cloud(path))


def test_pillars_equal_a_plain_grouping():
    cloud = (
        np.random.default_rng(0)
        .uniform([-6, -6, -4, 0], [6, 6, 2, 1], (5000, 4))
        .astype(np.float32)
    )
    cloud = cloud[np.abs(cloud[:, 1]) > 1.2]
    grid = Grid(range_m=(-4, -4, -3, 4, 4, 1), voxel_m=1)
    expected = {}
    for x, y, z, _ in cloud:
        if max(abs(x + 1), abs(y)) < 4 and -3 < z < 1:
            cell = int(y + 4) * 8 + int(x + 5)
            expected[cell] = min(expected.get(cell, 0) + 1, 24)
    pillars = make_pillars([Agent("1", None, cloud, pose_matrix([1, 0, 0, 0, 0, 0]))], grid, 24)
    assert dict(zip(pillars.cell, pillars.count, strict=True)) == expected
    assert (
        np.abs(
            pillars.points[:, :2] - grid.centres(pillars.cell).repeat(pillars.count, axis=0)
        ).max()
        <= 0.5
    )


def test_only_the_points_on_the_carrier_are_dropped(scene):
    cloud = read_cloud(scene / "1000/000000.pcd")
    on_body = (cloud[:, 0] >= -5) & (cloud[:, 0] <= 9) & (np.abs(cloud[:, 1]) <= 4)
    ego = readings(scene, body_m=(-5, 9, 4))[0].frame.agents[0]
    assert on_body.sum() > 100 and np.array_equal(ego.cloud, cloud[~on_body])
