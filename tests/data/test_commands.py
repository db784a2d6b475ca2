"""Warnings, intervals and `score`, as a user meets them."""

import json

import numpy as np
import pytest

from airfusion_perception.cli.main import main
from airfusion_perception.plots.birds_eye import draw_frame
from airfusion_perception.plots.scene3d import build_scene
from tests.data import writing
from tests.support import edit_yaml


def truth_lines(root, **settings):
    return [
        {
            "scenario": frame.key.scenario,
            "timestamp": int(frame.key.timestamp),
            "boxes": (boxes := frame.ground_truth((-140, -40, -3, 140, 40, 1))[0]).tolist(),
            "scores": list(range(len(boxes))),
        }
        for frame in writing.frames(root, **settings)
    ]


@pytest.fixture
def score(tmp_path):
    def run(root, lines, *overrides):
        path, folder = tmp_path / "lines.jsonl", tmp_path / "scored"
        path.write_text("".join(json.dumps(line) + "\r\n" for line in lines), "utf-8-sig")
        words = [f"detections={path}", "dataset=opv2v", f"dataset.root={root}", *overrides]
        assert main(["score", *words, f"output_dir={folder}", "overwrite=true"]) == 0
        return json.loads((folder / "metrics.json").read_text())

    return run


def test_an_origin_on_the_road_is_named_mended_and_scored_alike(
    scene, evaluate, score, tmp_path, caplog
):
    def to_the_road(label, cloud, _):
        cloud[:, 2] += 1.9
        pose = writing.matrix(label["lidar_pose"]) @ writing.matrix([0, 0, -1.9, 0, 0, 0])
        label["lidar_pose"] = writing.six(pose)

    def lines(name):
        return list(
            map(json.loads, (tmp_path / name / "detections.jsonl").read_text().splitlines())
        )

    clean = evaluate(scene, "frames=1")
    writing.rewrite(scene, to_the_road)
    warning = evaluate(scene, "frames=1")["warnings"][0]
    assert "dataset.sensor_height_m=0 " in warning and caplog.messages.count(warning) == 1
    mended = evaluate(scene, "frames=1", "dataset.sensor_height_m=0")
    assert (mended["ap"], mended["warnings"]) == (pytest.approx(clean["ap"]), [])
    raised = np.subtract(lines("eval2")[0]["boxes"], lines("eval0")[0]["boxes"])
    assert np.median(raised[:, 2]) == pytest.approx(1.9, abs=0.01)
    scored = score(scene, lines("eval2"), "frames=1", "dataset.sensor_height_m=0")
    assert scored == {name: mended[name] for name in scored}


def test_warnings_reach_the_report_and_check(scene, tmp_path, capsys, caplog):
    np.save(tmp_path / "h.npy", np.full((5, 4, 26), 1e-5))
    writing.rewrite(scene, lambda label, cloud, _: cloud[::2, 3].fill(np.nan))
    words = ["dataset=opv2v", f"dataset.root={scene}", "dataset.delay_ms=30"]
    words += ["channel=file", f"channel.path={tmp_path}/h.npy", "grid.range_m=[-64,-40,-3,64,40,1]"]
    grid = ["sweep.power_dbm=[0,20]", "sweep.scheme=[greedy]", "pictures=0"]
    assert main(["sweep", *words, *grid, f"output_dir={tmp_path / 'out'}"]) == 0
    warnings = json.loads((tmp_path / "out/results.json").read_text())["warnings"]
    assert warnings == caplog.messages and "No interval: 1 scenario" in capsys.readouterr().out
    assert main(["check", *words]) == 0
    checked, report = capsys.readouterr().out, (tmp_path / "out/report.html").read_text()
    causes = ("grid.range_m", "delay_ms=30 cannot act", "channel.noise_dbm", "and 5 more: some int")
    for cause, warning in zip(causes, warnings, strict=True):
        assert cause in warning and warning in checked and cause in report


def test_frames_without_labels_have_detections_and_no_ap(scene, evaluate, tmp_path):
    for path in scene.glob("*/*.yaml"):
        edit_yaml(path, lambda label: label.pop("vehicles"))
    metrics = evaluate(scene, "frames=1", "scheme=ego_only", "dataset.pose_error_m=1")
    assert "dataset.pose_error_m=1 has no effect" in metrics["warnings"].pop(0)
    assert set(metrics["ap"].values()) == {None} and metrics["skipped"] == []
    assert "not labelled" in metrics["warnings"][0]
    assert len(json.loads((tmp_path / "eval0/detections.jsonl").read_text())["boxes"]) > 5


def test_score_and_its_intervals(scene, score, capsys):
    (line, _) = truth_lines(scene)
    assert score(scene, [line], "frames=1")["ap"] == {"0.3": 1, "0.5": 1, "0.7": 1}
    assert "No interval: 1 scenario" in capsys.readouterr().out
    for name in "abcde":
        (scene.parent / name).mkdir()
        (scene.parent / name / "1000").symlink_to(scene / "1000")
    lines = truth_lines(scene.parent, max_agents=1)
    metrics = score(scene.parent, lines[:6], "dataset.max_agents=1")
    low, high = metrics["ap_interval"]["0.7"]
    assert metrics["ap"]["0.7"] == pytest.approx(0.5) and low < 0.2 and high > 0.8
    assert metrics["scenarios"] == 6 and "6 of 12 frames have no line" in metrics["warnings"][0]
    assert f"0.500 [{low:.3f}, {high:.3f}]" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda boxes: boxes[:, [0, 1, 2, 5, 4, 3, 6]], "another order"),
        (lambda boxes: boxes * [1, 1, 1, 1, 1, 1, 180 / np.pi], "radians"),
        (lambda boxes: boxes * [1, -1, 1, 1, 1, 1, -1], "negated"),
        (lambda boxes: np.add(boxes, [300, 80, 0, 0, 0, 0, 0]), "LiDAR frame"),
    ],
)
def test_boxes_in_another_convention_get_a_warning(scene, score, change, words):
    line = truth_lines(scene)[0]
    line["boxes"] = change(np.array(line["boxes"])).tolist()
    (warning,) = score(scene, [line], "frames=1")["warnings"]
    assert words in warning


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"scenario": "elsewhere"}, "no scenario 'elsewhere'"),
        ({"timestamp": "7"}, "no frame with the timestamp"),
        ({"ego": 1001}, "dataset.ego"),
        ({"timestamp": "000000"}, "repeats"),
        ({"boxes": [[1, 2, 3]], "scores": [1]}, "seven finite numbers"),
        ({"boxes": [[1] * 7], "scores": [float("nan")]}, "one finite score"),
        ({"scores": [1]}, "one finite score"),
        ({"boxes": None}, "no list 'boxes'"),
        ({"boxes": [[]] * 10_001}, "limit"),
    ],
)
def test_a_wrong_line_is_refused_by_its_number(scene, tmp_path, refusal, change, words):
    line = {"scenario": scene.name, "timestamp": 0, "boxes": [], "scores": []}
    second = line | {"timestamp": 2} | change
    (tmp_path / "d.jsonl").write_text(f"{json.dumps(line)}\n{json.dumps(second)}\n")
    message = refusal("score", "detections=d.jsonl", "dataset=opv2v", f"dataset.root={scene}")
    assert "d.jsonl, line 2" in message and words in message


def test_a_script_with_windows_line_ends(scene, refusal, capsys):
    assert main(["eval", "--show", "dataset=opv2v\r", f"dataset.root={scene}\r", "frames=3\r"]) == 0
    assert f"root: {scene}\n" in capsys.readouterr().out
    assert "CRLF" in refusal("eval", "frames=1", "\r")
    assert "CRLF" in refusal("eval", "dataset=opv2v", f"dataset.root={scene.parent}\r/street")
    assert r"'\u2212'" in refusal("eval", "power_dbm=\N{MINUS SIGN}10")


@pytest.mark.parametrize("right_handed", [False, True])
def test_a_car_on_the_left_is_drawn_on_the_left(right_handed):
    box = np.array([[9, 5 if right_handed else -5, 0, 4, 2, 2, 0.0]])
    frame = {"title": "", "scheme": "", "agents": ["1"], "right_handed": np.array(right_handed)}
    frame |= {"positions": np.zeros((1, 3)), "point_agent": np.zeros(1), "points": box[:, :2]}
    frame |= {"voxels_sent": box[:, :2]} | dict.fromkeys(("truth", "alone", "fused"), box)
    frame |= dict.fromkeys(("alone_match", "fused_match"), np.zeros(1, int))
    on_page = draw_frame(frame).axes[0].transData.transform([[0, 0], box[0, :2]])
    assert on_page[1, 1] > on_page[0, 1]  # the ego drives to the right, so its left is up
    assert build_scene([box], box, box, right_handed).points[:, 1].min() > 0
