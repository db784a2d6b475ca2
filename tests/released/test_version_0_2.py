"""What version 0.2.0 computed and stored. It wrote the files in version_0_2/."""

import json
import shutil
from pathlib import Path

import pytest

from airfusion_perception.cli.main import main
from tests.released import cases
from tests.released.stored import (
    assert_eval_holds,
    assert_rows_hold,
    assert_weights_hold,
    read,
    resume,
)

STORED = Path(__file__).with_name("version_0_2")
OUTPUTS = read(STORED / "outputs.json")
# Results that were wrong in that release: for each reason, the outputs that replace the stored ones
for corrected in read(Path(__file__).with_name("corrections.json")).values():
    OUTPUTS |= corrected


@pytest.fixture(scope="module")
def frame_and_models():
    return cases.five_agents(), {}


def assert_output_holds(now, case):
    assert now.keys() == OUTPUTS[case].keys()
    for name, value in OUTPUTS[case].items():
        expected = value if name == "left_out" else pytest.approx(value, rel=2e-3, abs=1e-9)
        assert now[name] == expected, name


@pytest.mark.parametrize("case", cases.FRAME_CASES)
def test_a_frame_gives_the_same_boxes_at_the_same_cost(case, frame_and_models):
    assert_output_holds(cases.frame_output(case, *frame_and_models), case)


@pytest.mark.parametrize("case", cases.LAYER_CASES)
def test_the_layer_has_the_same_error_at_the_same_cost(case):
    assert_output_holds(cases.layer_output(case), case)


def test_an_unfinished_eval_ends_as_it_would_have(tmp_path):
    folder = resume(STORED / "unfinished_eval", tmp_path)
    assert_eval_holds(folder, STORED / "eval")
    # The frame from the old journal recorded neither its protocol nor what the air added up.
    lines = (folder / "detections.jsonl").read_text().splitlines()
    assert [json.loads(lines[n])["protocol"] is None for n in (0, -1)] == [True, False]
    assert read(folder / "metrics.json")["superposed_share"] is None


def test_an_unfinished_sweep_ends_as_it_would_have(tmp_path, caplog):
    assert_rows_hold(resume(STORED / "unfinished_sweep", tmp_path), STORED / "sweep")
    assert "Version 0.2.0 began this run" in caplog.text


def test_an_unfinished_training_ends_with_the_weights_that_it_would_have(tmp_path):
    folder = resume(STORED / "unfinished_train", tmp_path)
    assert_weights_hold(folder, STORED, OUTPUTS["resumed training"])


@pytest.mark.parametrize(("name", "picture"), [("eval", "block"), ("sweep", "ap_against_power")])
def test_a_result_folder_is_drawn_again(name, picture, tmp_path):
    folder = shutil.copytree(STORED / name, tmp_path / name)
    assert main(["report", f"run={folder}"]) == 0
    assert (folder / f"figures/{picture}.png").exists()
