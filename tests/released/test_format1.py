"""What version 0.1.0 stored and printed. It wrote the files in format1/; never write them anew."""

import shutil
from pathlib import Path

import pytest

from airfusion_perception.cli.main import main
from tests.released.stored import (
    assert_eval_holds,
    assert_holds,
    assert_rows_hold,
    assert_weights_hold,
    read,
    repeat,
    resume,
)

STORED = Path(__file__).with_name("format1")


@pytest.mark.parametrize("checkpoint", ["compact", "paper"])
def test_the_papers_link_keeps_its_figures(checkpoint, tmp_path):
    repeat(STORED / f"paper_link_{checkpoint}", tmp_path, f"checkpoint={checkpoint}")
    assert_rows_hold(tmp_path, STORED / f"paper_link_{checkpoint}")


def test_an_unfinished_eval_ends_as_it_would_have(tmp_path):
    assert_eval_holds(resume(STORED / "unfinished_eval", tmp_path), STORED / "eval")


def test_an_unfinished_sweep_ends_as_it_would_have(tmp_path):
    assert_rows_hold(resume(STORED / "unfinished_sweep", tmp_path), STORED / "sweep")


def test_an_unfinished_reproduce_resumes_though_it_has_more_points_now(tmp_path):
    now, then = (
        read(folder / "results.json")["tables"]
        for folder in (resume(STORED / "unfinished_reproduce", tmp_path), STORED / "reproduce")
    )
    for name, rows in then.items():
        for pair in zip(now[name], rows, strict=True):
            assert_holds(*pair)


def test_an_unfinished_training_ends_with_the_weights_that_it_would_have(tmp_path):
    assert_weights_hold(resume(STORED / "unfinished_train", tmp_path), STORED)


@pytest.mark.parametrize(("name", "picture"), [("eval", "block"), ("sweep", "ap_against_power")])
def test_a_result_folder_is_drawn_again(name, picture, tmp_path):
    folder = shutil.copytree(STORED / name, tmp_path / name)
    assert main(["report", f"run={folder}"]) == 0
    assert (folder / f"figures/{picture}.png").exists()
    assert name == "eval" or "0.928" in (folder / "report.html").read_text()
