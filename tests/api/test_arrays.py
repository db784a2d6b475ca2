"""Frames from arrays against the same frames from files."""

import numpy as np
import pytest
import torch
import yaml

import airfusion_perception as af
from airfusion_perception.data import read_cloud

CLOUD, POSE = np.ones((5, 4)), np.eye(4)


def copy_of(frame, **changes):
    given = {name: getattr(frame, name) for name in ("clouds", "poses", "boxes", "agents")}
    named = {"scenario": frame.scenario, "timestamp": frame.timestamp}
    return af.make_frame(**given | named | changes)


@pytest.mark.parametrize("keywords", [{}, {"dataset.pose_error_m": 0.3, "channel": "tdl"}])
def test_the_files_own_numbers_give_the_files_boxes(model, frames, split, keywords):
    stems = [split / "tests_00000" / agent / "000000" for agent in frames[0].agents]
    clouds = [torch.tensor(read_cloud(stem.with_suffix(".pcd"))) for stem in stems]
    poses = [yaml.safe_load(stem.with_suffix(".yaml").read_text())["lidar_pose"] for stem in stems]
    ours, theirs = (
        af.perceive(model, frame, power_dbm=-15, **keywords)
        for frame in (copy_of(frames[0], clouds=clouds, poses=poses), frames[0])
    )
    np.testing.assert_allclose(ours.boxes, theirs.boxes, atol=1e-4)
    assert len(ours.boxes) > 5


def test_a_list_of_them_is_scored_as_the_files_are(model, frames):
    ours = af.evaluate(model, [copy_of(frame) for frame in frames[:3]])
    theirs = af.evaluate(model, frames[:3])
    assert (ours.pop("dataset_protocol"), theirs.pop("dataset_protocol")) == (
        "arrays",
        "opv2v/official",
    )
    assert ours | {"boxes_out_of_range": 0} == theirs | {"boxes_out_of_range": 0}


def test_frames_of_one_scenario_differ_in_their_agents_and_draws(model, frames):
    clouds, poses = frames[0].clouds, frames[0].poses
    two, three = (af.make_frame(clouds[:k], poses[:k]) for k in (2, 3))
    metrics = af.evaluate(model, [two, three], dataset={"fixed_delay_ms": 100})
    assert (metrics["frames"], metrics["skipped"], metrics["ap"]["0.7"]) == (2, [], None)
    assert (
        "there is no earlier cloud" in metrics["warnings"][0] and two.timestamp != three.timestamp
    )


def test_another_sensor_height_is_noticed_and_mended(model, frames):
    frame, drop = frames[0], np.array([0, 0, 1.5, 0])
    poses = frame.poses.copy()
    poses[:, :3, 3] += 1.5 * poses[:, :3, 2]
    higher = {"clouds": [cloud - drop for cloud in frame.clouds], "poses": poses, "boxes": None}
    with pytest.warns(UserWarning, match=r"sensor_height_m=3\.4"):
        af.perceive(model, copy_of(frame, **higher))
    mended = af.perceive(model, copy_of(frame, **higher, sensor_height_m=3.4), scheme="perfect")
    level = af.perceive(model, frame, scheme="perfect")
    np.testing.assert_allclose(mended.boxes[:5, :3] + drop[:3], level.boxes[:5, :3], atol=0.05)


def test_no_intensity_bad_points_and_an_empty_cloud(model, frames):
    own = np.vstack([frames[0].clouds[0][:, :3], [np.nan, 0, 0]])
    with pytest.warns(UserWarning) as caught:
        seen = af.perceive(model, af.make_frame([own, np.empty((0, 4))], [POSE, POSE]))
    said = " ".join(str(warning.message) for warning in caught)
    assert len(seen.boxes) > 3 and "no intensity" in said and "sees nothing" in said


def test_training_takes_them_if_they_have_boxes(model, frames, tmp_path):
    small = {"steps": 1, "batch_size": 2, "crop_m": 16, "validation.frames": 1, "overwrite": True}
    with pytest.raises(ValueError, match="has no boxes"):
        af.train(model, [copy_of(frames[0], boxes=None)], **small, output_dir=tmp_path)
    trained = af.train(model, map(copy_of, frames[:2]), **small, output_dir=tmp_path)
    assert trained.checkpoint == str(tmp_path / "best.safetensors")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"clouds": []}, "1 to 64"),
        ({"clouds": CLOUD}, r"clouds\[0\] has the shape \[4\]"),
        ({"clouds": [CLOUD.T]}, r"shape \[4, 5\]"),
        ({"clouds": ["a.pcd"]}, "not an array of numbers"),
        ({"poses": [POSE, POSE]}, "1 clouds and 2 poses"),
        ({"poses": [2 * POSE]}, "rigid"),
        ({"poses": [[0, 0, np.nan, 0, 0, 0]]}, "finite"),
        ({"poses": None}, "lists or arrays"),
        ({"boxes": np.ones((2, 6))}, r"\[N, 7\]"),
        ({"agents": ["a", "b"]}, "1 different ids"),
        ({"sensor_hight_m": 2}, "Did you mean 'dataset.sensor_height_m'"),
        ({"ego": "each"}, "arrays have none"),
    ],
)
def test_a_wrong_array_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        af.make_frame(**{"clouds": [CLOUD], "poses": [POSE]} | changes)
