"""What version 0.1.0 stored and printed. It wrote the files in format1/; never write them anew."""

import json
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

from airfusion_perception.cli.main import main
from airfusion_perception.model.checkpoint import load_checkpoint

STORED = Path(__file__).with_name("format1")


def read(path):
    return json.loads(path.read_text())


def repeat(name, folder, *more):
    """Run the command of a stored run again."""
    words = shlex.split(read(STORED / name / "run.json")["command"])[1:]
    assert main([*words, *more, f"output_dir={folder}"]) == 0


def resume(name, tmp_path):
    folder = shutil.copytree(STORED / name, tmp_path / name)
    repeat(name, folder)
    return folder


def assert_holds(now, then):
    """Every stored figure is still there. One seed has no spread, which was stored as 0."""
    for name, value in then.items():
        if isinstance(value, dict):
            assert_holds(now[name], value)
        elif not isinstance(value, float):
            assert now[name] == value, (name, then)
        elif not name.endswith("_std"):
            assert now[name] == pytest.approx(value, rel=5e-3, abs=1e-9), (name, then)


def assert_rows_hold(folder, name):
    now, then = (read(f / "results.json")["tables"]["results"] for f in (folder, STORED / name))
    for pair in zip(now, then, strict=True):
        assert_holds(*pair)


@pytest.mark.parametrize("checkpoint", ["compact", "paper"])
def test_the_papers_link_keeps_its_figures(checkpoint, tmp_path):
    repeat(f"paper_link_{checkpoint}", tmp_path, f"checkpoint={checkpoint}")
    assert_rows_hold(tmp_path, f"paper_link_{checkpoint}")


def test_an_unfinished_eval_ends_as_it_would_have(tmp_path):
    folder = resume("unfinished_eval", tmp_path)
    assert_holds(read(folder / "metrics.json"), read(STORED / "eval/metrics.json"))
    lines = ((f / "detections.jsonl").read_text().splitlines() for f in (folder, STORED / "eval"))
    for now, then in zip(*lines, strict=True):
        np.testing.assert_allclose(json.loads(now)["boxes"], json.loads(then)["boxes"], atol=1e-3)


def test_an_unfinished_sweep_ends_as_it_would_have(tmp_path):
    assert_rows_hold(resume("unfinished_sweep", tmp_path), "sweep")


def test_an_unfinished_reproduce_resumes_though_it_has_more_points_now(tmp_path):
    now, then = (
        read(folder / "results.json")["tables"]
        for folder in (resume("unfinished_reproduce", tmp_path), STORED / "reproduce")
    )
    for name, rows in then.items():
        for pair in zip(now[name], rows, strict=True):
            assert_holds(*pair)


def test_an_unfinished_training_ends_with_the_weights_that_it_would_have(tmp_path):
    now, then = (
        load_checkpoint(folder / "last.safetensors")[0].state_dict()
        for folder in (resume("unfinished_train", tmp_path), STORED / "train")
    )
    halfway, notes, optimiser = load_checkpoint(STORED / "unfinished_train/state.safetensors")
    assert notes["step"] == 2 and optimiser
    weight = "head.hidden.weight"
    assert (now[weight] - then[weight]).norm() < 0.05 * torch.dist(
        halfway.state_dict()[weight], then[weight]
    )


@pytest.mark.parametrize(("name", "picture"), [("eval", "block"), ("sweep", "ap_against_power")])
def test_a_result_folder_is_drawn_again(name, picture, tmp_path):
    folder = shutil.copytree(STORED / name, tmp_path / name)
    assert main(["report", f"run={folder}"]) == 0
    assert (folder / f"figures/{picture}.png").exists()
    assert name == "eval" or "0.928" in (folder / "report.html").read_text()
