import shutil
import signal
from pathlib import Path

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from airfusion_perception.cli.main import main
from airfusion_perception.runs.models import open_checkpoint
from tests.support import edit_yaml, run_two_ranks, stop_when, tool

SMALL = [
    "train.batch_size=2",
    "train.crop_m=16",
    "validation.frames=1",
    "grid.range_m=[-32,-16,-3,32,16,1]",
]


def words(root, out, *more):
    return ["dataset=opv2v", f"dataset.root={root}", *SMALL, f"output_dir={out}", *more]


def weights(path):
    return open_checkpoint(str(path)).state_dict()


def test_a_killed_run_resumes_to_the_weights_of_an_unbroken_one(split, tmp_path):
    more = [
        "train.steps=24",
        "train.save_every=3",
        "train.validate_every=10",
        "channel.csi_error_db=-20",
        "dataset.pose_error_m=0.1",
    ]
    whole, broken = tmp_path / "whole", tmp_path / "broken"
    assert main(["train", *words(split, whole, *more)]) == 0
    stop_when(
        tool("train", *words(split, broken, *more)),
        (broken / "state.safetensors").exists,
        signal.SIGKILL,
    )
    assert (broken / "state.safetensors").read_bytes() != (whole / "state.safetensors").read_bytes()
    assert main(["train", *words(split, broken, *more, "train.workers=1")]) == 0
    for name in ("last", "best"):
        torch.testing.assert_close(
            *(weights(run / f"{name}.safetensors") for run in (whole, broken)), atol=0, rtol=0
        )
    curves = EventAccumulator(str(whole / "tensorboard")).Reload()
    assert [event.step for event in curves.Scalars("validation/ap_0.7")] == [10, 20, 24]


def test_two_ranks_stay_in_step_when_one_has_no_helper_and_no_car(split, tmp_path):
    root = shutil.copytree(split, tmp_path / "data", ignore=shutil.ignore_patterns("000002.*"))
    for helper in ("1001", "1002"):
        shutil.rmtree(root / "tests_00001" / helper)
    edit_yaml(root / "tests_00001/1000/000000.yaml", lambda content: content.update(vehicles={}))
    run_two_ranks(
        Path(__file__).with_name("rank_worker.py"), *words(root, tmp_path / "out", "train.steps=4")
    )
    first, second = (torch.load(tmp_path / f"out/rank{rank}.pt") for rank in (0, 1))
    torch.testing.assert_close(first["weights"], second["weights"], atol=0, rtol=0)
    assert first["seen"] != second["seen"] and (first["seen"] + second["seen"]).count([1, 0]) >= 8
    assert torch.equal(
        weights(tmp_path / "out/last.safetensors")["head.out.bias"],
        first["weights"]["head.out.bias"],
    )


@pytest.mark.parametrize("model", ["swift", "compact", "opencood", "voxelnet"])
def test_a_short_run_overfits_one_frame(split, tmp_path, evaluate, model):
    area = "[-24,-12,-3,24,12,1]"
    common = [f"dataset.truth_range_m={area}", "frames=1"]
    more = [
        "train.steps=90",
        "train.batch_size=1",
        "train.crop_m=null",
        "train.augment=false",
        f"grid.range_m={area}",
    ]
    more += [
        f"model={model}",
        "model.stages=[{width:32,layers:2,up_width:32}]",
        "train.power_dbm=[10,20]",
        "train.learning_rate=0.01",
    ]
    assert main(["train", *words(split, tmp_path / "out", *more, *common)]) == 0
    metrics = evaluate(split, f"checkpoint={tmp_path / 'out'}", *common)
    assert metrics["boxes"] >= 5 and metrics["ap"]["0.7"] > 0.9


def test_a_frozen_encoder_stays_as_it_was(split, tmp_path):
    more = ["checkpoint=paper", "link=paper", "train.freeze_encoder=true", "train.steps=2"]
    assert main(["train", *words(split, tmp_path, *more)]) == 0
    before, after = weights("paper"), weights(tmp_path)
    assert {
        name.split(".")[0] for name in before if not torch.equal(before[name], after[name])
    } == {"receiver", "backbone", "head"}


def test_a_loss_that_is_not_finite_stops_the_run(split, tmp_path, refusal):
    assert "not finite" in refusal(
        "train", *words(split, tmp_path / "out", "train.learning_rate=1e30", "train.steps=20")
    )
    assert not (tmp_path / "out/last.safetensors").exists()
