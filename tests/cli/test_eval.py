import errno
import json
import shutil
import signal
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest
import yaml

from airfusion_perception.cli.main import main
from airfusion_perception.geometry.poses import pose_matrix
from tests.support import ROOT, edit_yaml, run_two_ranks, stop_when, tool

SCHEMES = [
    "refined",
    "greedy",
    "optimal",
    "vanilla",
    "naive",
    "digital",
    "digital_sparse",
    "late",
    "early",
    "perfect",
    "ego_only",
]
FRAMES = 8  # all six of the first scene, with each ego, and two of the second
EMPTY = "FIELDS x y z intensity\nPOINTS 0\nDATA ascii\n"


def results(folder):
    return [(folder / name).read_text() for name in ("metrics.json", "detections.jsonl")]


@pytest.fixture(scope="module")
def words(split):
    return [
        "dataset=opv2v",
        f"dataset.root={split}",
        "dataset.ego=each",
        f"frames={FRAMES}",
        "power_dbm=-15",
        "pictures=0",
    ]


@pytest.fixture(scope="module")
def unbroken(words, tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    assert main(["eval", *words, f"output_dir={folder}"]) == 0
    return folder


def test_the_result_files(unbroken):
    metrics, lines = results(unbroken)
    metrics, first = json.loads(metrics), json.loads(lines.splitlines()[0])
    assert (metrics["format"], metrics["skipped"]) == (1, [])
    assert metrics["frames"] == lines.count("\n") == FRAMES
    assert metrics["ap"]["0.3"] >= metrics["ap"]["0.7"] > 0.6
    assert metrics["ap"] != metrics["ap_opv2v"]
    assert sum(metrics["boxes_by_distance"].values()) == metrics["boxes"]
    assert (first["scenario"], first["timestamp"], first["ego"]) == (
        "tests_00000",
        "000000",
        "1000",
    )
    assert np.shape(first["boxes"]) == (len(first["scores"]), 7)
    assert yaml.safe_load((unbroken / "config.yaml").read_text())["channel"]["k_factor_db"] == 3


def test_a_frame_does_not_depend_on_the_others(split, words, unbroken, tmp_path):
    alone = [
        f"dataset.root={split / 'tests_00001'}",
        "dataset.ego=1001",
        "frames=1",
        "workers=0",
        f"output_dir={tmp_path}",
    ]
    assert main(["eval", *words, *alone]) == 0
    assert results(tmp_path)[1].splitlines()[-1] == results(unbroken)[1].splitlines()[-1]


def test_two_ranks_give_the_same_files(words, unbroken, tmp_path):
    run_two_ranks(Path(__file__).with_name("two_runs.py"), tmp_path, *words)
    assert results(tmp_path) == results(unbroken)


def test_a_killed_run_resumes(words, unbroken, tmp_path, refusal):
    command = [*words, f"output_dir={tmp_path}"]
    code, _ = stop_when(
        tool("eval", *command),
        lambda: any(p.stat().st_size for p in tmp_path.glob("journal/*")),
        signal.SIGKILL,
    )
    assert code != 0 and not (tmp_path / "metrics.json").exists()
    with next(tmp_path.glob("journal/*")).open("ab") as stream:
        stream.write(b'0badc0de {"torn": ')
    assert "seed=0, not 1" in refusal("eval", *command, "seed=1")
    assert main(["eval", *command]) == 0
    assert results(tmp_path) == results(unbroken)


@pytest.mark.parametrize(
    ("stop", "code", "advice"),
    [
        (lambda: signal.raise_signal(signal.SIGTERM), 130, "Interrupted. Resume with: airfusion"),
        (Mock(side_effect=OSError(errno.ENOSPC, "No space left")), 1, "Free some space"),
    ],
)
def test_a_signal_or_a_full_disk_leaves_a_run_that_resumes(
    words, unbroken, tmp_path, capsys, stop_at_frame, stop, code, advice
):
    command, tried = ["eval", *words, f"output_dir={tmp_path}"], stop_at_frame(5, stop)
    assert main(command) == code and advice in capsys.readouterr().err
    assert main(command) == 0
    assert (len(tried), results(tmp_path)) == (FRAMES + 1, results(unbroken))


def test_a_finished_run_is_kept_unless_the_user_asks(words, unbroken, tmp_path, refusal):
    folder = shutil.copytree(unbroken, tmp_path / "run")
    (folder / "notes.txt").touch()
    (folder / "figures").mkdir()
    assert "overwrite=true" in refusal("eval", *words, "frames=1", f"output_dir={folder}")
    assert results(folder) == results(unbroken)
    assert main(["eval", *words, "frames=1", f"output_dir={folder}", "overwrite=true"]) == 0
    assert results(folder)[1].count("\n") == 1 and (folder / "notes.txt").exists()


@pytest.mark.parametrize("name", ["a b,c=[d] (é) 车辆 'q\" ${x}\\", "2021_08_18_19_48_05"])
def test_any_path_from_any_folder(scene, tmp_path, monkeypatch, name):
    scene.rename(tmp_path / name)
    monkeypatch.chdir(tmp_path)
    assert (
        main(
            [
                "eval",
                "dataset=opv2v",
                f"dataset.root={name}",
                "frames=1",
                "pictures=1",
                f"output_dir=out {name}",
            ]
        )
        == 0
    )
    assert json.loads(results(Path(f"out {name}"))[1])["scenario"] == name
    assert {p.stem for p in Path(f"out {name}/figures").iterdir()} == {
        "frame_0",
        "block",
        "precision_recall",
    }


@pytest.mark.parametrize("scheme", SCHEMES)
def test_every_scheme_with_helpers_and_with_an_empty_or_no_one(scene, evaluate, scheme):
    sends = scheme not in ("perfect", "ego_only")
    full = evaluate(scene, f"scheme={scheme}", "frames=1")
    assert (full["airtime_ms"] > 0, full["control_ms"] > 0) == (sends, sends)
    assert (full["snr_db"] is not None) == (scheme in SCHEMES[:5])
    assert full["ap"]["0.5"] > (0.3 if scheme == "ego_only" else 0.8)
    (scene / "1002/000000.pcd").write_text(EMPTY)
    shutil.rmtree(scene / "1001")
    for path in scene.glob("1002/000002.*"):
        path.unlink()
    lonely = evaluate(scene, f"scheme={scheme}")
    assert (lonely["frames"], lonely["airtime_ms"], lonely["snr_db"]) == (2, 0, None)
    assert lonely["ap"]["0.5"] > 0.3


def test_no_points_and_no_truth(scene, evaluate):
    for path in scene.rglob("*.pcd"):
        path.write_text(EMPTY)
    assert evaluate(scene)["ap"] == {"0.3": 0, "0.5": 0, "0.7": 0}
    for path in scene.rglob("*.yaml"):
        edit_yaml(path, lambda content: content.update(vehicles=None))
    assert evaluate(scene)["ap"] == {"0.3": None, "0.5": None, "0.7": None}


def test_boxes_that_the_range_rule_drops_are_counted(scene, evaluate):
    cars = {
        i: {"location": [9 * i, 0, z], "center": [0, 0, 1], "angle": [0, 0, 0], "extent": [2, 1, 1]}
        for i, z in ((1, -3), (2, -3.0001))
    }
    edit_yaml(
        scene / "1000/000000.yaml",
        lambda content: content.update(lidar_pose=[0] * 6, vehicles=cars),
    )
    metrics = evaluate(scene, "frames=1", "dataset.max_agents=1")
    assert (metrics["boxes"], metrics["boxes_out_of_range"]) == (1, 1)


def test_matrix_poses_give_the_same_result(scene, evaluate):
    before = evaluate(scene)
    for path in scene.rglob("*.yaml"):
        edit_yaml(
            path, lambda content: content.update(lidar_pose=pose_matrix(content["lidar_pose"]))
        )
    assert evaluate(scene) == before


def test_damage_is_reported_and_the_run_goes_on(scene, evaluate, refusal, capsys):
    (scene / "1000/000000.pcd").write_bytes(b"")
    (scene / "1001/000002.yaml").unlink()
    metrics = evaluate(scene)
    assert (metrics["frames"], metrics["frames_skipped"]) == (1, 1)
    assert [Path(item["path"]).name for item in metrics["skipped"]] == ["000000.pcd", "000002.yaml"]
    assert "Skipped 2 file(s)" in capsys.readouterr().out
    data = ("dataset=opv2v", f"dataset.root={scene}")
    assert "1000/000000.pcd: the file is empty" in refusal("eval", *data, "dataset.strict=true")
    hopeless = ("eval", *data, "frames=1", "pictures=0", "output_dir=again")
    assert "No frame has a readable ego" in refusal(*hopeless)
    (scene / "1000/000000.pcd").write_text(EMPTY)
    assert main(hopeless) == 0


def test_the_data_sets_waiver_lies_between_the_other_two(split, evaluate):
    common = ("scheme=naive", "link=paper", "checkpoint=compact", "frames=2")
    sent = [
        evaluate(split, *common, f"link.waiver={w}")["voxels_sent"]
        for w in ("frame", "dataset", "none")
    ]
    assert sent[0] < sent[1] < sent[2] == 704 * 200


def test_the_papers_grid(split, evaluate):
    metrics = evaluate(
        split,
        "frames=1",
        "grid.range_m=[-70.4,-51.2,-3,70.4,51.2,1]",
        "checkpoint=compact",
        "scheme=naive",
        "link.waiver=none",
    )
    assert metrics["voxels_sent"] == 256 * 352


def test_a_channel_and_a_rule_from_outside(split, evaluate, tmp_path):
    common = (
        "--config-dir",
        str(ROOT / "examples/plugins"),
        "frames=1",
        "channel=nakagami",
        "channel.m=1e6",
    )
    level = evaluate(split, *common)["snr_db"]
    assert level == pytest.approx(evaluate(split, "frames=1", "channel=awgn")["snr_db"], abs=0.3)
    faded = (*common, "channel.m=1")
    assert (
        evaluate(split, *faded, "scheme=custom", "link=best_on_average")["snr_db"]
        > evaluate(split, *faded, "scheme=vanilla")["snr_db"]
    )
