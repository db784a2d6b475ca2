"""A tilted LiDAR or a sloping road gets a warning, whose cure restores the ground truth."""

import json
import re

import numpy as np
import pytest

import airfusion_perception as af
from airfusion_perception.cli.main import main
from airfusion_perception.data.clouds.ground import ground_normal
from airfusion_perception.geometry.poses import transform_points
from tests.data.writing import box_pose, frames, matrix, place, rewrite, same_boxes, warnings

RANGE_M = (-140, -40, -3, 140, 40, 1)


def tilt(scene, roll_deg, pitch_deg, world=np.eye(4)):  # noqa: B008
    """Mount every LiDAR at an angle, with true poses, and transform the world by `world`."""
    mount = matrix([0, 0, 0, roll_deg, 0, pitch_deg])

    def change(label, cloud, _):
        cloud[:, :3] = cloud[:, :3] @ mount[:3, :3]
        label["lidar_pose"] = (world @ matrix(label["lidar_pose"]) @ mount).tolist()
        for vehicle in label["vehicles"].values():
            place(vehicle, world @ box_pose(vehicle))

    rewrite(scene, change)


def truth(root, **settings):
    return frames(root, **settings)[0].ground_truth(RANGE_M)[0]


@pytest.mark.parametrize(
    ("roll_deg", "pitch_deg", "slope_deg", "mode"),
    [(0, -3, 0, "pose"), (5, -15, 0, "pose"), (0, -3, -3, "ground"), (0, -15, 10, "ground")],
)
def test_the_warnings_cure_restores_the_true_boxes(
    street, small, roll_deg, pitch_deg, slope_deg, mode
):
    tilt(street, roll_deg, pitch_deg, matrix([0, 0, 0, 0, 0, slope_deg]))
    assert len(truth(street)) < 0.8 * len(truth(small))  # the benchmark's rule is the default
    (warning,) = warnings(street)
    assert "tilted" in warning and re.findall(r"dataset\.(\w+)=(\w+)", warning) == [("level", mode)]
    assert same_boxes(truth(street, level=mode), truth(small, level=mode), tolerance=0.3)
    assert len(truth(street, level=mode)) == len(truth(small))
    assert warnings(street, level=mode) == []


def test_a_tilt_is_found_without_labels(street):
    tilt(street, 0, 6)
    rewrite(street, lambda label, *_: label.pop("vehicles"))
    assert "tilted by 6 degrees" in warnings(street)[0]


def test_results_of_a_levelled_run_are_in_the_stored_frame(street, small, evaluate, tmp_path):
    tilt(street, 4, -12)
    levelled, clean = (evaluate(root, "dataset.level=pose") for root in (street, small))
    assert levelled["ap"] == pytest.approx(clean["ap"], abs=0.03)
    words = ["dataset=opv2v", f"dataset.root={street}", "dataset.level=pose"]
    found = f"detections={tmp_path / 'eval0/detections.jsonl'}"
    assert main(["score", found, *words, f"output_dir={tmp_path / 'score'}"]) == 0
    assert json.loads((tmp_path / "score/metrics.json").read_text())["ap"] == levelled["ap"]

    frame, stored = (af.open_dataset("opv2v", street, level=m)[0] for m in ("pose", "none"))
    assert np.allclose(frame.poses, stored.poses)
    assert np.allclose(frame.clouds[1], stored.clouds[1], atol=1e-4)
    centres = frames(street)[0].vehicles()[1][:, :3]
    assert np.linalg.norm(frame.boxes[:, None, :3] - centres, axis=2).min(axis=1).max() < 1e-6


def test_a_road_that_bends_upward_gets_a_range_that_holds_it(street):
    def bend(label, cloud, path):
        def rise(points):
            return 0.15 * np.maximum(np.hypot(*(points[..., :2] - centre[:2]).T) - 10, 0)

        pose = matrix(label["lidar_pose"])
        cloud[:, 2] += rise(transform_points(pose, cloud[:, :3]))
        for vehicle in label["vehicles"].values():
            vehicle["location"][2] += float(rise(np.array(vehicle["location"])))

    centre = frames(street)[0].agents[0].annotation.lidar_pose[:3, 3]
    rewrite(street, bend)
    (warning,) = warnings(street)
    wider = json.loads(re.search(r"truth_range_m=(\S+)", warning)[1])
    assert "road likely rises" in warning and warnings(street, truth_range_m=wider) == []


def test_too_little_road_gives_no_normal():
    line = np.linspace([2, 0, -2, 0], [50, 0, -1, 0], 500)
    assert ground_normal(line) is None and ground_normal(line[:0]) is None
