"""The recipe of the default model, and what a run says and saves along the way."""

import os
import signal

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import airfusion_perception as af
from airfusion_perception.cli.main import main
from airfusion_perception.model.checkpoint import read_checkpoint
from airfusion_perception.runs import training
from airfusion_perception.runs.config import Invocation
from airfusion_perception.runs.schema import Train
from airfusion_perception.training.loop import Trainer
from airfusion_perception.training.optimiser import Optimiser
from airfusion_perception.training.settings import TrainSettings
from tests.support import run_two_ranks

SHORT = ["train.batch_size=4", "validation.frames=1", "dataset.truth_range_m=[-30,-15,-3,30,15,1]"]


@pytest.fixture(autouse=True)
def _few_calibration_samples(monkeypatch):
    monkeypatch.setattr("airfusion_perception.training.loop._CALIBRATION_SAMPLES", 2)


@pytest.fixture
def opv2v(split, tmp_path):
    (tmp_path / "opv2v").mkdir()
    for name in ("train", "validate", "test"):
        (tmp_path / "opv2v" / name).symlink_to(split)
    return ["dataset=opv2v", f"dataset.root={tmp_path / 'opv2v'}", *SHORT]


def weights(folder, name="last"):
    return read_checkpoint(folder / f"{name}.safetensors").weights


def test_the_steps_scale_both_phases():
    recipe = Invocation("train", ("experiment=train_default",)).settings(Train).train
    for steps, expected in ((2, [1, 1]), (100, [85, 15]), (60_000, [51_000, 9_000])):
        first, second = recipe.replace(steps=steps).phases()
        assert [len(first.steps), len(second.steps)] == expected
    assert first.settings.crop_m and second.settings.only_second_stage
    simulated, recorded = (recipe.for_run(kind, on_gpu=False) for kind in (True, False))
    assert (simulated.crop_m, simulated.workers, recorded.crop_m) == (56, 0, None)
    assert len(TrainSettings().phases()) == 1


def test_the_opv2v_preset_trains_every_layer(opv2v, tmp_path, monkeypatch, capsys, caplog):
    start, run = {}, Trainer.run

    def spy(trainer):
        start.update({n: p.detach().clone() for n, p in trainer.model.named_parameters()})
        assert trainer.batches.settings.crop_m is None
        return run(trainer)

    monkeypatch.setattr(Trainer, "run", spy)
    words = ["experiment=train_default_opv2v", *opv2v[1:], "train.steps=6", "train.workers=0"]
    assert main(["train", *words, f"output_dir={tmp_path / 'run'}"]) == 0
    stored = read_checkpoint(tmp_path / "run/best.safetensors")
    assert [name for name in start if start[name].equal(stored.weights[name])] == []
    assert stored.config.grid.range_m == (-30.4, -16, -4, 30.4, 16, 2) and stored.notes["step"] == 6
    assert stored.weights["statistics.moments"][0].tolist() != [0, 1]
    assert "untrained" not in caplog.text and "test split" not in caplog.text

    curves = EventAccumulator(str(tmp_path / "run/tensorboard")).Reload()
    chosen = curves.Scalars("validation/score_threshold")
    assert [event.step for event in chosen] == [4, 6]
    assert chosen[-1].value == pytest.approx(stored.config.score_threshold)
    assert curves.Scalars("speed/samples_per_second")[0].value > 0
    left = [event.value for event in curves.Scalars("speed/minutes_left")]
    assert left[0] > left[-1] == 0
    line = next(line for line in capsys.readouterr().err.splitlines() if "Step 4 of 6" in line)
    assert all(word in line for word in ("AP@0.7", "box loss", "samples/s", "left"))


def test_a_run_that_is_stopped_at_every_step_ends_as_an_unbroken_one(opv2v, tmp_path, monkeypatch):
    words = ["train", "experiment=train_default", *opv2v, "dataset.split=train", "train.steps=4"]
    words += ["train.second_stage_share=0.5", "train.workers=0", "train.warm_start=hardy"]
    words += ["precision=bf16"]
    assert main([*words, f"output_dir={tmp_path / 'whole'}"]) == 0
    step = Optimiser.step

    def signalled(optimiser, number):
        os.kill(os.getpid(), signal.SIGTERM)
        step(optimiser, number)

    monkeypatch.setattr(Optimiser, "step", signalled)
    for done in range(1, 5):
        assert main([*words, f"output_dir={tmp_path / 'broken'}"]) == 130
        assert read_checkpoint(tmp_path / "broken/state.safetensors").notes["step"] == done
    assert main([*words, f"output_dir={tmp_path / 'broken'}"]) == 0
    for name in ("last", "best"):
        pair = (weights(tmp_path / run, name) for run in ("whole", "broken"))
        torch.testing.assert_close(*pair, atol=0, rtol=0)


def test_two_ranks_go_through_both_phases_in_step(opv2v, tmp_path):
    words = ["experiment=train_default", *opv2v, "dataset.split=train", "train.steps=4"]
    words += ["train.second_stage_share=0.5", "train.workers=1", "train.warm_start=alert"]
    worker = os.path.join(os.path.dirname(__file__), "rank_worker.py")
    run_two_ranks(worker, *words, f"output_dir={tmp_path / 'run'}")
    first, second = (torch.load(tmp_path / f"run/rank{rank}.pt")["weights"] for rank in (0, 1))
    torch.testing.assert_close(first, second, atol=0, rtol=0)
    assert first["second_stage.out.weight"].any()


def test_the_robust_head_recipe_leaves_the_encoder_of_the_default_model(opv2v, tmp_path):
    words = ["experiment=train_robust_default", *opv2v, "train.steps=3", "train.workers=0"]
    assert main(["train", *words, f"output_dir={tmp_path / 'run'}"]) == 0
    before, after = af.load_model().network.state_dict(), weights(tmp_path / "run")
    changed = {name.split(".")[0] for name in before if not before[name].equal(after[name])}
    assert changed == {"receiver", "backbone", "head", "second_stage"}


@pytest.mark.parametrize(
    ("words", "said"),
    [
        ("", "model=compact (452,514 parameters)"),
        ("", "experiment=train_default"),
        ("", "trains on the test split"),
        ("model=hardy", "leaves the model's second stage untrained"),
        ("model=hardy train.only_second_stage=true train.crop_m=null", "at their random weights"),
        ("train.second_stage_share=0.2", "no effect with this model"),
    ],
)
def test_a_run_says_what_it_trains(opv2v, tmp_path, monkeypatch, capsys, caplog, words, said):
    monkeypatch.setattr(training.Trainer, "run", lambda trainer: None)
    assert main(["train", *opv2v, *words.split(), f"output_dir={tmp_path / 'run'}"]) == 0
    assert said in capsys.readouterr().err + caplog.text
