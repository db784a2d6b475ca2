"""The models on a second device: a faked one, and CUDA where there is one."""

import numpy as np
import pytest
import torch

from airfusion_perception.cli import check
from airfusion_perception.cli.main import main
from airfusion_perception.data.dataset import Dataset, DatasetSettings, HelperErrors
from airfusion_perception.evaluation.inference.evaluator import Evaluator, OperatingPoint
from airfusion_perception.geometry.grid import Grid
from airfusion_perception.link.settings import LinkSettings
from airfusion_perception.radio.channels.flat import Rician
from airfusion_perception.runs.models import open_checkpoint, wrap_network
from airfusion_perception.training.objective import Objective
from airfusion_perception.training.samples import Batch, Batches
from tests.model.fake_device import DEVICE, FakeDevice, on_device
from tests.model.networks import ScoredTiny, Tiny
from tests.support import ROOT, make_radio
from tests.training.small import prepare

CPU, SMALL = torch.device("cpu"), Grid(range_m=(-32, -16, -3, 32, 16, 1))


def model_of(name, split):
    torch.manual_seed(0)
    if name == "opencood":
        return prepare(split, "model=opencood")[0]
    own = {"plug-in": Tiny, "scored plug-in": ScoredTiny}.get(name)
    model = wrap_network(own()) if own else open_checkpoint(name)
    model.config = model.config.replace(grid=model.config.grid.replace(range_m=SMALL.range_m))
    return model


def detect(model, split, scheme):
    radio = make_radio(scheme, channel=Rician(phase_error_deg=5), link=LinkSettings())
    evaluator = Evaluator(model, Dataset(split, DatasetSettings()))
    points = [OperatingPoint(radio, 0, 5, HelperErrors())]
    (result,) = evaluator.run(evaluator.load(evaluator.dataset.keys[0], points), points)
    return result.perception.detections


def test_the_fake_device_notices_what_a_gpu_would():
    with FakeDevice() as fake:
        there = torch.as_tensor(np.arange(4.0), device=DEVICE)
        assert there.device == DEVICE and there[there > 1].sum().item() == 5
        for mistake in (there.numpy, lambda: there + torch.ones(4)):
            with pytest.raises(AssertionError):
                mistake()
        assert not on_device(there.cpu())
    assert (fake.waits.total(), fake.uploads.total()) == (3, 1)


@pytest.mark.parametrize("name", ["hardy", "compact", "paper", "opencood", "scored plug-in"])
def test_every_kind_of_scheme_gives_the_same_boxes_on_the_device(split, name):
    here = model_of(name, split).place(CPU, False).for_inference()
    with FakeDevice():
        there = model_of(name, split).place(DEVICE, False).for_inference()
    for scheme in ("refined", "naive", "digital_sparse", "late", "early"):
        expected = detect(here, split, scheme)
        with FakeDevice():
            found = detect(there, split, scheme)
        np.testing.assert_allclose(found.boxes, expected.boxes, atol=0.02, err_msg=scheme)


def test_a_frame_of_the_default_model_waits_as_often_as_the_manual_says(split):
    with FakeDevice():
        model = model_of("hardy", split).place(DEVICE, False).for_inference()
    with FakeDevice() as fake:
        assert len(detect(model, split, "refined").boxes)
    manual = " ".join((ROOT / "docs/explanations/architecture.md").read_text().split())
    assert f"waits for the device {fake.waits.total()} times" in manual, fake.waits


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("hardy", "train.crop_m=24"),
        ("hardy", "train.crop_m=null train.only_second_stage=true"),
        ("compact", "train.crop_m=24"),
        ("opencood", "train.crop_m=24"),
        ("opencood", "train.crop_m=24 link.pooling=max"),
        ("plug-in", "train.crop_m=null"),
        ("scored plug-in", "train.crop_m=null"),
    ],
)
def test_the_waits_of_a_training_step_do_not_grow_with_the_batch(split, name, words):
    shares = "train.digital_share=0.3", "train.perfect_share=0.2", "train.ego_only_share=0.1"
    other = prepare(split, *words.split(), *shares)[1]
    settings, waits = other.settings, []
    with FakeDevice():
        model = model_of(name, split).place(DEVICE, False)
    model.prepare_training(settings.trains_encoder, settings.only_second_stage)
    same = other.radio, settings, 0, other.ranks
    batches = Batches(other.dataset, other.keys, model.sample_format(), *same)
    samples = [batches.sample(number) for number in range(6)]
    assert len({sample.radio.scheme for sample in samples}) >= 3
    for batch in (samples, 2 * samples):
        with FakeDevice() as fake:
            sum(Objective(model, settings)(Batch.of(batch)).values()).backward()
        waits.append(+fake.waits)
    assert waits[0] == waits[1] and 0 < waits[0].total() <= 12
    gradients = [p.grad for p in model.parameters() if p.requires_grad]
    assert gradients[0].any() and gradients[-1].any() and all(g is not None for g in gradients)


def test_the_device_check_passes_a_sound_device_and_fails_a_faulty_one(split, monkeypatch, capsys):
    words = ["check", "dataset=opv2v", f"dataset.root={split}", "device=cuda"]
    words += [f"grid.range_m={list(SMALL.range_m)}".replace(" ", "")]
    monkeypatch.setattr(check, "choose_device", lambda name: DEVICE)
    monkeypatch.setattr(check, "uses_bf16", lambda *_: False)
    monkeypatch.setattr("airfusion_perception.runs.device_check._REPEATS", 1)
    with FakeDevice():
        assert main(words) == 0
    assert "second-stage step" in capsys.readouterr().out

    norm = torch.nn.LayerNorm.forward
    monkeypatch.setattr(torch.nn.LayerNorm, "forward", lambda m, x: norm(m, x) * (2 - x.is_cpu))
    with FakeDevice():
        assert main(words) == 1
    assert "too large" in capsys.readouterr().out


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
@pytest.mark.parametrize("name", ["hardy", "compact", "paper"])
def test_cuda_agrees_with_the_cpu(split, name):
    data = "dataset=opv2v", f"dataset.root={split}"
    assert main(["check", *data, "device=cuda", f"checkpoint={name}"]) == 0
