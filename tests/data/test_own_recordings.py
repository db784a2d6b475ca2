"""Recordings that differ from OPV2V's are read right, or get a warning that mends them."""

import re
import shutil

import numpy as np
import pytest

from airfusion_perception.common.errors import InputError
from airfusion_perception.data.dataset import Dataset, DatasetSettings
from airfusion_perception.geometry.grid import Grid
from airfusion_perception.geometry.poses import transform_points
from tests.data.writing import (
    frames,
    in_sensor_frame,
    load_pcd,
    matrix,
    restamp,
    rewrite,
    same_boxes,
    save_pcd,
    six,
    warnings,
)
from tests.support import edit_yaml


@pytest.fixture
def scene(street):
    return street


def assert_same(root, small, columns=4, **settings):
    read = frames(root, **settings)
    for ours, clean in zip(read, frames(small), strict=True):
        assert same_boxes(ours.vehicles()[1], clean.vehicles()[1])
        for one, other in zip(ours.agents, clean.agents, strict=True):
            assert np.allclose(one.cloud[:, :columns], other.cloud[:, :columns], atol=1e-3)
            assert np.allclose(one.to_ego, other.to_ego)
    return {remark.text for frame in read for remark in frame.remarks}


def test_a_bad_intensity_costs_no_point(scene, small):
    def spoil(_, cloud, __):
        cloud[::3, 3], cloud[1::9, 3] = np.nan, np.inf

    rewrite(scene, spoil)
    (remark,) = assert_same(scene, small, columns=3)
    assert "not finite" in remark


@pytest.mark.parametrize(
    ("name", "kind", "scale"),
    [
        ("i", np.float32, 1),
        ("Intensities", np.float64, 255),
        ("reflectivity", np.uint8, 255),
        ("scalar_Intensity", np.uint16, 65535),
        ("remission", np.uint16, 255),
    ],
)
def test_other_names_and_scales_of_the_intensity(scene, small, name, kind, scale):
    for path in scene.glob("*/*.pcd"):
        cloud = load_pcd(path) * [1, 1, 1, scale]
        cloud[:, 3] = np.round(cloud[:, 3], 0 if scale > 1 else 9)
        save_pcd(path, cloud, name, kind)
    assert assert_same(scene, small) == set()


def test_one_scale_holds_for_the_set(scene):
    def dark_and_glinting(_, cloud, path):
        cloud[:, 3] = 1 if path.match("1001/000000.pcd") else 51
        cloud[0, 3] = 4000 if path.match("1002/*") else cloud[0, 3]

    rewrite(scene, dark_and_glinting)
    frame = frames(scene)[0]
    assert [np.median(a.cloud[:, 3]) for a in frame.agents] == pytest.approx([0.2, 1 / 255, 0.2])
    (remark,) = frame.remarks
    assert remark.path.endswith("1001/000000.pcd") and "dataset.intensity_scale" in remark.text
    frame = frames(scene, intensity_scale=102)[0]
    assert np.median(frame.agents[0].cloud[:, 3]) == 0.5 and not frame.remarks


@pytest.mark.parametrize(
    ("suffix", "columns"), [(".bin", 4), (".BIN", 3), (".pcd.bin", 5), (".bin", 6)]
)
@pytest.mark.parametrize("shuffled", [False, True])
def test_bin_clouds(scene, small, suffix, columns, shuffled):
    for path in scene.glob("*/*.pcd"):
        cloud = load_pcd(path)
        cloud = np.random.default_rng(0).permutation(cloud) if shuffled else cloud
        table = np.column_stack([cloud, np.arange(len(cloud)) % 32, np.zeros(len(cloud))])
        table[:, :columns].astype("<f4").tofile(path.with_suffix(suffix))
        path.unlink()
    ours, clean = (frames(root)[0] for root in (scene, small))
    for one, other in zip(ours.agents, clean.agents, strict=True):
        kept = slice(min(columns, 4))
        assert np.array_equal(np.sort(one.cloud[:, kept], 0), np.sort(other.cloud[:, kept], 0))
    assert bool(ours.remarks) == (columns != 4)


@pytest.mark.parametrize(
    ("suffix", "content", "reason"),
    [
        (".bin", lambda cloud: cloud.tobytes()[:-4], "cut short"),
        (".bin", lambda cloud: cloud.astype(float).tobytes(), "not float32"),
        (".bin", lambda cloud: cloud.astype(">f4").tobytes(), "not float32"),
        (".bin", lambda cloud: b"VERSION 0.7\n" + cloud.tobytes(), "header"),
        (".las", lambda cloud: b"LASF", r"\.las clouds are not read"),
    ],
)
def test_other_clouds_are_refused_with_their_cause(scene, suffix, content, reason):
    path = scene / "1000/000000.pcd"
    path.with_suffix(suffix).write_bytes(content(load_pcd(path)))
    path.unlink()
    with pytest.raises(InputError, match=reason):
        frames(scene, strict=True)


@pytest.mark.parametrize(
    "name",
    [
        lambda _, frame: f"{1626240238.95 + frame / 10:.6f}",
        lambda _, frame: ("9.95", "10.05")[frame],
        lambda agent, frame: str(1626240238805763000 + frame * 10**8),
        lambda agent, frame: f"{17 + frame / 10 + int(agent) % 3 * 0.013:.3f}",
    ],
)
def test_timestamps_that_are_times(scene, small, name):
    restamp(scene, name)
    assert_same(scene, small)
    first, second = frames(scene, fixed_delay_ms=100)
    assert np.array_equal(first.agents[1].cloud, second.agents[1].cloud)
    assert second.agents[1].age_ms - first.agents[1].age_ms == pytest.approx(100, abs=0.01)


@pytest.mark.parametrize("names", [("cav_a", "cav_b", "cav_c"), ("ego", "car 2", "RSU1")])
def test_agents_that_have_names(scene, small, names):
    for old, new in zip(("1000", "1001", "1002"), names, strict=True):
        (scene / old).rename(scene / new)
    for spare in (f"{names[1]} (1)", "backup"):
        shutil.copytree(scene / names[1], scene / spare)
    (scene / "maps").mkdir()
    assert_same(scene.parents[1], small)
    assert tuple(agent.id for agent in frames(scene)[0].agents) == names


def test_no_labels_are_not_a_file_cut_short(scene):
    def unlabel(pattern):
        for path in scene.glob(pattern):
            edit_yaml(path, lambda label: label.pop("vehicles", None))

    unlabel("1001/000000.yaml")
    with pytest.raises(InputError, match="cut short"):
        frames(scene, strict=True)
    unlabel("1001/*.yaml")
    assert [frame.labelled for frame in frames(scene, strict=True)] == [True, True]
    Dataset(scene, DatasetSettings()).require_labels()
    unlabel("*/*.yaml")
    assert [frame.labelled for frame in frames(scene, strict=True)] == [False, False]
    with pytest.raises(InputError, match="no labels"):
        Dataset(scene, DatasetSettings()).require_labels()


def poses_in_radians(label, *_):
    label["lidar_pose"][3:] = np.radians(label["lidar_pose"][3:]).tolist()


def labels_in_radians(label, *_):
    for vehicle in label["vehicles"].values():
        vehicle["angle"] = np.radians(vehicle["angle"]).tolist()


def as_in_ros(label, *_):
    for holder, key in ((label, "lidar_pose"), *((v, "angle") for v in label["vehicles"].values())):
        roll, yaw, pitch = holder[key][-3:]
        holder[key][-3:] = np.radians([-roll, -pitch, yaw]).tolist()


def inverse_poses(label, *_):
    label["lidar_pose"] = np.linalg.inv(matrix(label["lidar_pose"])).tolist()


def clouds_in_the_world(label, cloud, _):
    cloud[:, :3] = transform_points(matrix(label["lidar_pose"]), cloud[:, :3])


def mirrored_clouds(_, cloud, __):
    cloud[:, 1] *= -1


def whole_extents(label, *_):
    for vehicle in label["vehicles"].values():
        vehicle["extent"] = [2 * half for half in vehicle["extent"]]


def origin_at(height_m):
    def move(label, cloud, _):
        cloud[:, 2] += 1.9 - height_m
        shift = matrix([0, 0, height_m - 1.9, 0, 0, 0])
        label["lidar_pose"] = six(matrix(label["lidar_pose"]) @ shift)

    return move


@pytest.mark.parametrize(
    "change",
    [
        poses_in_radians,
        labels_in_radians,
        as_in_ros,
        in_sensor_frame,
        inverse_poses,
        clouds_in_the_world,
        mirrored_clouds,
        whole_extents,
        origin_at(0),
        origin_at(3.4),
    ],
)
def test_a_warning_names_the_settings_that_give_the_clean_result(scene, small, change):
    rewrite(scene, change)
    warning = warnings(scene, frames=1)[0]
    settings = dict(re.findall(r"dataset\.(\w+)=([\w.-]*\w)", warning))
    assert settings, warning
    assert_same(scene, small, **settings)
    assert warnings(scene, **settings) == []


def shifted_pose(label, _, path):
    label["lidar_pose"][0] += 7 * (path.parent.name == "1001")
    label["lidar_pose"][4] += 25 * (path.parent.name == "1001")


def y_upward(_, cloud, __):
    cloud[:, [1, 2]] = cloud[:, [2, 1]]


def centimetres(label, *_):
    for vehicle in label["vehicles"].values():
        vehicle["extent"] = [100 * half for half in vehicle["extent"]]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (shifted_pose, "hold no points.*agent 1001.*poses"),
        (lambda _, cloud, __: cloud.__imul__([1000, 1000, 1000, 1]), "clouds are likely not in m"),
        (lambda _, cloud, __: cloud.__iadd__([0, 0, 1.9, 0]), r"stand \d.\d m below the road"),
        (y_upward, "not upward"),
        (centimetres, "not in metres"),
    ],
)
def test_mistakes_that_no_setting_mends(scene, change, words):
    rewrite(scene, change)
    assert re.search(words, warnings(scene, frames=1)[0])


def test_one_misplaced_helper_where_all_list_everything(scene):
    def too_low(label, _, path):
        label["lidar_pose"][2] -= 2.5 * (path.parent.name == "1001")

    assert warnings(scene, format="v2xreal", radio_range_m=99) == []
    rewrite(scene, too_low)
    assert re.search(
        "agent 1001 stand 2.. m above", warnings(scene, format="v2xreal", radio_range_m=99)[0]
    )


def test_one_scenario_with_another_mount(scene, small):
    for name in "ab":
        (scene.parent / name).symlink_to(small)
    rewrite(scene, origin_at(0))
    (warning,) = warnings(scene.parent)
    assert "of street" in warning and "dataset.sensor_height_m" in warning


@pytest.mark.parametrize("sizes", [False, True])
@pytest.mark.parametrize("by_field", [False, True])
def test_plain_data_under_a_compressed_header(scene, small, sizes, by_field):
    for path in scene.glob("*/*.pcd"):
        cloud = load_pcd(path)
        header = f"FIELDS x y z intensity\nPOINTS {len(cloud)}\nDATA binary_compressed\n".encode()
        header += np.full(2 * sizes, cloud.nbytes, "<u4").tobytes()
        path.write_bytes(header + (cloud.T if by_field else cloud).tobytes() + b"\n")
    assert assert_same(scene, small) == set()


def test_an_empty_cloud_and_a_nameless_walker_are_remarked_on(scene):
    save_pcd(scene / "1001/000000.pcd", np.full((3, 4), np.nan))
    edit_yaml(
        scene / "1000/000000.yaml",
        lambda label: next(iter(label["vehicles"].values())).update(extent=[0.3, 0.3, 0.9]),
    )
    walker, empty = frames(scene)[0].remarks
    assert "obj_type" in walker.text and "sees nothing" in empty.text


def test_ranges_that_do_not_fit(small):
    assert warnings(small, Grid()) == []
    (far,) = warnings(small, truth_range_m=(-9, -9, -3, 9, 9, 1))
    assert "too far" in far and "dataset.truth_range_m" in far
    (low,) = warnings(small, truth_range_m=(-140, -40, 0, 140, 40, 4))
    assert "too high or low" in low and "dataset.truth_range_m" in low
    (grid,) = warnings(small, Grid(range_m=(-70.4, -40, -3, 70.4, 40, 1)))
    assert "dataset.truth_range_m=[-70.4,-40,-3,70.4,40,1]" in grid
    (high,) = warnings(small, Grid(range_m=(-140.8, -40, 0, 140.8, 40, 4)))
    assert "grid.range_m" in high
    (alone,) = warnings(small, radio_range_m=0.07)
    assert "dataset.radio_range_m" in alone


def test_simulated_scenes_get_no_warning(split):
    assert warnings(split, Grid(), ego="each") == []


def test_real_scenes_get_no_warning(real_files, real_scene):
    roots = {path.parents[1] for path in real_files.rglob("*/*/[0-9]*[0-9].yaml")}
    assert real_scene in roots
    for root in roots:
        assert warnings(root, Grid(), ego="each") == [], root
