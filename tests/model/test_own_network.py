"""A user's own network, encoder, backbone and head, from training to a loaded checkpoint."""

import json
import sys

import numpy as np
import pytest
import torch
from torch import nn

import airfusion_perception as af
from airfusion_perception.cli.main import main
from airfusion_perception.geometry.overlap import iou_matrix
from airfusion_perception.model.checkpoint import read_checkpoint, save_checkpoint
from airfusion_perception.runs.models import wrap_network
from airfusion_perception.training.optimiser import Optimiser
from tests.model.networks import ScoredTiny, Tiny
from tests.support import ROOT, run_two_ranks

SHORT = {"steps": 2, "batch_size": 2, "validation": {"frames": 1}}
AREA = "[-24,-12,-3,24,12,1]"


@pytest.fixture(scope="module")
def frames(split):
    return af.open_dataset("opv2v", root=split)


@pytest.fixture(autouse=True)
def _few_calibration_samples(monkeypatch):
    monkeypatch.setattr("airfusion_perception.training.loop._CALIBRATION_SAMPLES", 2)


def test_a_network_trains_and_comes_back_with_its_settings(frames, tmp_path):
    mine = Tiny(6)
    mine.head[0].requires_grad_(False)
    before = {name: tensor.clone() for name, tensor in mine.state_dict().items()}
    trained = af.train(mine, frames, output_dir=tmp_path, **SHORT)
    torch.testing.assert_close(mine.state_dict(), before)
    changed = {n for n, p in trained.network.named_parameters() if not p.equal(before[n])}
    assert changed == {n for n, p in mine.named_parameters() if p.requires_grad}

    stored = read_checkpoint(tmp_path / "best.safetensors")
    assert stored.config.arguments == {"width": 6, "dropout": 0.1}
    assert 0 < stored.weights["statistics.moments"][0, 0] < 1  # the mean of features in (0, 1)
    loaded = af.load_model(tmp_path, model=Tiny)
    assert af.evaluate(loaded, frames[:1]) == af.evaluate(trained, frames[:1])
    with pytest.raises(ValueError, match=r"name the class again: model=\S*networks\.Tiny"):
        af.load_model(tmp_path)
    with pytest.raises(ValueError, match=r"model\.width=3 differs from the checkpoint"):
        af.load_model(tmp_path, model=Tiny, **{"model.width": 3})


def test_a_checkpoint_never_imports_the_class_that_it_names(tmp_path, monkeypatch):
    (tmp_path / "trap.py").write_text("raise SystemExit('imported')")
    monkeypatch.syspath_prepend(tmp_path)
    model = wrap_network(Tiny())
    model.config = model.config.replace(network="trap.Net")
    save_checkpoint(tmp_path / "a", model, {})
    with pytest.raises(ValueError, match=r"model=trap\.Net"):
        af.load_model(tmp_path / "a")
    assert isinstance(af.load_model(tmp_path / "a", model=Tiny).network, Tiny)
    assert "trap" not in sys.modules


def test_an_argument_that_is_no_plain_data_needs_an_instance(frames, tmp_path):
    class Wrapping(Tiny):
        def __init__(self, points):
            super().__init__()
            self.points = points

    trained = af.train(Wrapping(nn.Linear(1, 4)), frames, output_dir=tmp_path, **SHORT)
    with pytest.raises(ValueError, match="could not store the argument 'points'"):
        af.load_model(tmp_path, model=Wrapping)
    loaded = af.load_model(tmp_path, model=Wrapping(nn.Linear(1, 4)))
    torch.testing.assert_close(loaded.network.state_dict(), trained.network.state_dict())


def test_an_interrupted_run_resumes_exactly_from_a_new_instance(frames, tmp_path, monkeypatch):
    def train(seed, folder):
        torch.manual_seed(seed)
        settings = SHORT | {"steps": 4, "save_every": 1}
        return af.train(Tiny(), frames, output_dir=tmp_path / folder, **settings).network

    whole, step = train(0, "whole"), Optimiser.step
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(Optimiser, "step", lambda self, n: step(self, n + 0 // (2 - n)))
        train(0, "broken")
    torch.testing.assert_close(train(1, "broken").state_dict(), whole.state_dict(), atol=0, rtol=0)


def test_the_ego_gets_the_mean_over_the_agents_that_occupy_each_cell(frames):
    seen = {}

    class Spy(Tiny):
        def encode(self, clouds):
            seen["clouds"], seen["maps"] = clouds, super().encode(clouds)
            return seen["maps"]

        def forward(self, fused):
            seen["fused"] = fused
            return super().forward(fused)

    result = af.perceive(Spy(), frames[0], power_dbm=120)
    occupied = seen["maps"].any(dim=1, keepdim=True)
    expected = seen["maps"].sum(dim=0) / occupied.sum(dim=0).clamp(min=1)
    torch.testing.assert_close(seen["fused"][0], expected, atol=1e-3, rtol=0)
    assert result.voxels_sent == occupied[1:].any(dim=0).sum() > 0
    own = np.array(frames[0].clouds[0])
    inside = (np.abs(own[:, :3] + [0, 0, 1]) < [140.8, 40, 2]).all(axis=1)
    assert len(seen["clouds"]) == 3 and len(seen["clouds"][0]) == inside.sum()


@pytest.mark.parametrize("kind", [Tiny, ScoredTiny])
def test_every_scheme_runs(frames, kind):
    model = af.load_model(kind())
    schemes = "naive vanilla greedy refined lattice digital digital_sparse late early perfect"
    for scheme in schemes.split():
        result = af.perceive(model, frames[0], scheme=scheme)
        assert len(result.boxes) >= 1 and (result.ledger.total_ms > 0) == (scheme != "perfect")
    assert af.perceive(model, frames[0]).plot().axes
    masked = af.perceive(model, frames[0], scheme="naive", link={"waiver": "dataset"})
    assert 100 < masked.voxels_sent <= 16 * 32  # the cells of its own maps


def test_scores_turn_on_selection_and_the_deadline(frames):
    torch.manual_seed(0)
    every, chosen = (af.perceive(kind(), frames[0], power_dbm=-24) for kind in (Tiny, ScoredTiny))
    assert 0 < chosen.voxels_sent < every.voxels_sent
    assert chosen.ledger.total_ms <= 10 < every.ledger.total_ms


@pytest.mark.parametrize(
    ("method", "spoil", "message"),
    [
        ("encode", lambda maps: maps[0], r"\[3, C, H, W\].*tensor of shape \[4, 16, 32\]"),
        ("encode", lambda maps: maps.long(), "floating-point.*returned a int64 tensor"),
        ("encode", lambda maps: maps.detach().numpy(), "object of type ndarray"),
        ("encode", lambda maps: maps / 0, "finite maps.*NaN"),
        ("score", lambda score: score[0], r"\[3, 16, 32\].*shape \[16, 32\]"),
        ("score", lambda score: score + 1, "from 0 to 1"),
        ("loss", lambda loss: loss.detach(), "loss with a gradient"),
        ("loss", lambda loss: loss.repeat(2), r"a scalar.*shape \[2\]"),
        ("decode", lambda pairs: pairs[0], r"list of 1 pair\(s\)"),
        ("decode", lambda pairs: [(pairs[0][0][:, :5], pairs[0][1])], r"\[n, 7\].*\[3, 5\]"),
    ],
)
def test_a_mistake_names_the_method_and_what_came(frames, tmp_path, method, spoil, message):
    def spoiled(self, *arguments):
        return spoil(getattr(ScoredTiny, method)(self, *arguments))

    broken = type("Broken", (ScoredTiny,), {method: spoiled})
    with pytest.raises(ValueError, match=rf"Broken\.{method} has to return .*{message}"):
        af.train(broken(), frames, output_dir=tmp_path, ego_only_share=0, **SHORT | {"steps": 1})


def test_a_layer_without_a_gradient_gets_a_warning(frames, tmp_path, caplog):
    network = Tiny()
    network.forgotten = nn.Linear(2, 2)
    af.train(network, frames, output_dir=tmp_path, **SHORT)
    assert "has not trained them: forgotten." in caplog.text


def test_the_commands_take_a_network_from_one_file_on_two_ranks(split, tmp_path, refusal):
    common = ["--config-dir", str(ROOT / "examples/plugins"), "dataset=opv2v"]
    common += [f"dataset.root={split}", "model=my_network.CentreNet"]
    short = "train.steps=2", "train.batch_size=1", "validation.frames=1", "model.width=8"
    run_two_ranks(ROOT / "tools/train.py", *common, *short, f"output_dir={tmp_path / 'run'}")
    common += [f"checkpoint={tmp_path / 'run'}", "frames=1", "pictures=0"]
    sweep = "sweep.scheme=[refined,late]", f"output_dir={tmp_path / 'sweep'}"
    assert main(["sweep", *common, *sweep]) == 0
    rows = json.loads((tmp_path / "sweep/results.json").read_text())["tables"]["results"]
    assert rows[0]["voxels_sent"] > 100
    assert "Did you mean 'model.width'" in refusal("train", *common[:5], "model.widht=8")


@pytest.mark.parametrize(
    "part",
    [
        "encoder=my_parts.PointEncoder",
        "backbone=my_parts.PlainBackbone",
        "head=my_parts.CentreHead",
    ],
)
def test_a_replaced_part_trains_saves_loads_and_evaluates(split, tmp_path, evaluate, refusal, part):
    own = ["--config-dir", str(ROOT / "examples/plugins"), f"model.{part}"]
    data = ["dataset=opv2v", f"dataset.root={split}", f"dataset.truth_range_m={AREA}", "frames=1"]
    words = ["model=compact", "model.stages=[{width:32,layers:1,up_width:32}]", "scheme=perfect"]
    words += ["train.steps=60", "train.batch_size=1", "train.crop_m=null", "train.augment=false"]
    words += ["train.learning_rate=0.01", "validation.frames=1", f"grid.range_m={AREA}"]
    assert main(["train", *own, *data, *words, f"output_dir={tmp_path / 'run'}"]) == 0
    metrics = evaluate(None, *own, *data, f"checkpoint={tmp_path / 'run'}")
    assert metrics["boxes"] >= 5 and metrics["ap"]["0.5"] > 0.7
    assert f"again: model.{part}" in refusal("eval", f"checkpoint={tmp_path / 'run'}")


def test_parts_fit_into_the_default_network_and_their_mistakes_are_named(frames, tmp_path):
    from examples.plugins import my_parts

    small = {"model": "hardy", "grid": {"range_m": json.loads(AREA)}, "second_stage_share": 0.5}
    parts = {"model.encoder": my_parts.PointEncoder, "model.head": my_parts.CentreHead}
    trained = af.train(None, frames, output_dir=tmp_path / "a", **small | parts | SHORT)
    assert isinstance(trained.network.head, my_parts.CentreHead)

    warm = {"model.head": my_parts.CentreHead, "warm_start": "hardy", "freeze_encoder": True}
    trained = af.train(None, frames, output_dir=tmp_path / "warm", **small | warm | SHORT)
    encoders = (model.network.encoder.state_dict() for model in (trained, af.load_model()))
    torch.testing.assert_close(*encoders)

    class Narrow(my_parts.PlainBackbone):
        def forward(self, maps):
            return super().forward(maps)[:, :5]

    with pytest.raises(ValueError, match=r"Narrow\.forward .*\[2, 48, 20, 20\].*\[2, 5, 20, 20\]"):
        af.train(
            None, frames, output_dir=tmp_path / "b", **small | {"model.backbone": Narrow} | SHORT
        )


@pytest.mark.parametrize("name", ["hardy", "compact"])
def test_a_built_in_network_has_the_same_four_methods(frames, name):
    model = af.load_model(name, precision="fp32", second_stage=False)
    network, cloud = model.network.eval(), torch.tensor(frames[0].clouds[0])
    alone = af.perceive(model, af.make_frame([cloud.numpy()], [np.eye(4)]))
    output = network(network.encode([cloud]))
    ((boxes, _),) = network.decode(output)
    sure = alone.boxes[alone.scores > 0.7]
    assert len(sure) > 5 and iou_matrix(sure, boxes.numpy()).max(axis=1).mean() > 0.9
    right, wrong = (network.loss(output, [boxes + shift]) for shift in (0, 0.7))
    assert isinstance(network, af.Network) and right.requires_grad and right < wrong
