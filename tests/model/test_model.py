import json
from dataclasses import replace

import numpy as np
import pytest
import safetensors.torch
import torch

from airfusion_perception.common.errors import InputError
from airfusion_perception.common.seeds import seed_of
from airfusion_perception.data.dataset import Dataset, DatasetSettings
from airfusion_perception.data.pillars import make_pillars
from airfusion_perception.evaluation.pipeline import perceive
from airfusion_perception.evaluation.sensing import sense
from airfusion_perception.geometry.grid import Grid
from airfusion_perception.geometry.overlap import iou_matrix
from airfusion_perception.link.settings import LinkSettings
from airfusion_perception.model.checkpoint import load_checkpoint, save_checkpoint
from airfusion_perception.model.detector import Detector
from airfusion_perception.model.pillar_net import PillarTensors, pillar_max
from airfusion_perception.radio.channels.flat import Rician
from airfusion_perception.runs.config import Invocation
from airfusion_perception.runs.resources import open_checkpoint
from airfusion_perception.runs.schema import Train
from airfusion_perception.training.targets import make_targets
from tests.support import ROOT, make_medium, make_radio

GRID = Grid(range_m=(-30, -17, -3, 31, 18, 1))  # not a multiple of the strides


def train_settings(name):
    return Invocation("train", (f"model={name}",)).settings(Train)


def fresh(name):
    return Detector(train_settings(name).model.replace(grid=GRID))


@pytest.fixture(scope="module")
def frame(split):
    data = Dataset(split, DatasetSettings())
    return data.read(data.keys[0], seed_of(0)).frame


@pytest.fixture(scope="module")
def pillars(frame):
    return make_pillars(frame.agents, GRID, 16)


def received_rows(model, voxels, radio):
    medium = make_medium(radio, voxels.agents, scored=model.scores_voxels)
    return model.receive(radio.protocol.exchange(model.agents(voxels, GRID), medium).received)


def proposals(model, pillars, radio):
    voxels = model.voxels(pillars)
    rows = received_rows(model, voxels, radio)
    return model.propose([rows], GRID)


@pytest.mark.parametrize("name", ["compact", "opencood"])
def test_targets_decode_to_their_boxes(name):
    head = fresh(name).head
    boxes = np.array([[-10, 3, -1, 4.5, 2, 1.5, 0.3], [12, -8, -1.2, 3.8, 1.8, 1.6, np.pi - 1e-4]])
    targets = make_targets(head, GRID, boxes)
    found = head.decode(GRID, targets.index, targets.codes, np.full(len(targets.index), 0.9))
    iou = iou_matrix(found.boxes, boxes)
    assert iou.max(axis=0) == pytest.approx(1)
    assert found.boxes[:, :6] == pytest.approx(boxes[iou.argmax(axis=1), :6])


def test_folding_the_batch_norms_changes_nothing(pillars):
    model, radio = open_checkpoint("compact").eval(), make_radio("perfect")
    before = proposals(model, pillars, radio)
    torch.testing.assert_close(
        proposals(model.for_inference(), pillars, radio), before, atol=1e-3, rtol=1e-3
    )


def test_leaving_out_the_empty_ends_of_the_map_changes_no_box(pillars, monkeypatch):
    model, radio, wide = open_checkpoint("compact").for_inference(), make_radio("perfect"), Grid()
    voxels = model.voxels(pillars)
    cell, values = received_rows(model, voxels, radio)
    rows = cell // GRID.width * wide.width + cell % GRID.width + 301, values
    cropped = model.detect(rows, wide)
    monkeypatch.setattr(Grid, "around", lambda grid, cell, *_: (grid, cell))
    assert len(cropped.boxes) > 5
    assert cropped.boxes == pytest.approx(model.detect(rows, wide).boxes, abs=1e-4)


@pytest.mark.parametrize("name", ["compact", "paper"])
def test_naive_aircomp_without_noise_is_perfect_even_on_empty_voxels(pillars, name):
    model = open_checkpoint(name).for_inference()
    voxels = model.voxels(pillars)
    radios = make_radio("naive", 250, waiver="none"), make_radio("perfect")
    rows = [received_rows(model, voxels, radio) for radio in radios]
    torch.testing.assert_close(*model.propose(rows, GRID), atol=1e-3, rtol=1e-3)


def test_a_dead_link_leaves_the_ego_exactly_as_if_alone(pillars):
    model = open_checkpoint("compact").for_inference()
    alone, dead, good = (
        proposals(model, pillars, make_radio(s, p, link=LinkSettings()))
        for s, p in (("ego_only", 0), ("refined", -45), ("refined", 0))
    )
    assert torch.equal(alone, dead) and not torch.equal(alone, good)


def test_the_pillar_maximum_has_the_right_gradient(pillars):
    tensors = PillarTensors.of(pillars, torch.device("cpu"))
    rows = torch.randn(len(pillars.points), 8, dtype=torch.float64, requires_grad=True)
    theirs = torch.segment_reduce(rows, "max", lengths=tensors.count)
    weights = torch.rand_like(theirs)
    ours = pillar_max(rows, tensors)
    assert torch.equal(ours, theirs)
    assert torch.equal(*(torch.autograd.grad(out, rows, weights)[0] for out in (ours, theirs)))


@pytest.mark.parametrize("name", ["swift", "compact", "paper", "opencood"])
@pytest.mark.parametrize("scheme", ["refined", "naive", "digital_sparse", "late", "early"])
def test_no_tensor_is_made_on_the_default_device(frame, pillars, name, scheme):
    """With `meta` as the default, a tensor that does not follow the model's device fails."""
    model = (fresh(name) if name == "opencood" else open_checkpoint(name)).for_inference()
    model.config = model.config.replace(grid=GRID)
    radio = make_radio(scheme, channel=Rician(phase_error_deg=5), link=LinkSettings())

    def run():
        agents = sense(model, frame, pillars, GRID.range_m)
        return perceive(model, agents, radio, make_medium(radio, 3)).detections.boxes

    expected = run()
    with torch.device("meta"):
        assert np.array_equal(run(), expected)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
@pytest.mark.parametrize("name", ["swift", "compact", "paper"])
def test_cuda_agrees_with_the_cpu_forward_and_backward(pillars, name):
    model, radio = (
        open_checkpoint(name).eval(),
        make_radio("refined", 200, link=LinkSettings(), selection=False),
    )
    expected = proposals(model, pillars, radio)
    got = proposals(model.place(torch.device("cuda"), False), pillars, radio)
    torch.testing.assert_close(got.cpu(), expected, atol=0.05, rtol=0.05)
    got.sum().backward()
    assert next(model.encoder.parameters()).grad.abs().sum() > 0


def test_an_empty_cloud_gives_no_voxels(pillars):
    empty = replace(
        pillars,
        agent=pillars.agent[:0],
        cell=pillars.cell[:0],
        count=pillars.count[:0],
        points=pillars.points[:0],
    )
    for name in ("swift", "compact", "paper", "opencood"):
        model = fresh(name).for_inference()
        assert model.encode(empty)[0].shape == (0, model.config.features)


def test_a_checkpoint_comes_back_whole(tmp_path):
    model = fresh("paper")
    save_checkpoint(tmp_path / "a", model, {"step": 3}, {"muon.0.momentum": torch.ones(2)})
    loaded, notes, training = load_checkpoint(tmp_path / "a")
    assert (loaded.config, notes, list(training)) == (
        model.config,
        {"step": 3},
        ["muon.0.momentum"],
    )
    torch.testing.assert_close(loaded.state_dict(), model.state_dict(), atol=0, rtol=0)


def test_the_shipped_checkpoints_are_small_and_match_their_configs():
    shapes = "wary", "alert", "swift", "compact", "paper"
    configs = {name: train_settings(name).model for name in shapes}
    for name in ("steady", "keen"):
        recipe = Invocation("train", (f"experiment=train_{name}",)).settings(Train)
        configs[name] = configs["swift"].replace(
            grid=configs["swift"].grid.replace(range_m=recipe.grid.range_m),
            score_threshold=recipe.score_threshold,
        )
    recipe = Invocation("train", ("experiment=train_hardy_finish",)).settings(Train)
    configs["hardy"] = configs["wary"].replace(score_threshold=recipe.score_threshold)
    for name, config in configs.items():
        assert (ROOT / f"checkpoints/{name}.safetensors").stat().st_size < 5e6
        assert open_checkpoint(name).config == config


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("cut", "cut short"),
        ("pickle", "no safetensors"),
        ("foreign", "not written by AirFusion"),
        ("newer", "format 2"),
        ("weight", "is missing"),
    ],
)
def test_a_bad_checkpoint_is_refused(tmp_path, fault, message):
    path, model = tmp_path / "bad.safetensors", fresh("compact")
    weights, header = (
        model.state_dict(),
        {"format": 2 if fault == "newer" else 1, "model": model.config.plain()},
    )
    if fault == "weight":
        del weights["head.out.bias"]
    safetensors.torch.save_file(
        weights, path, None if fault == "foreign" else {"airfusion": json.dumps(header)}
    )
    if fault == "cut":
        path.write_bytes(path.read_bytes()[:-100])
    if fault == "pickle":
        torch.save(weights, path)
    with pytest.raises(InputError, match=f"bad.safetensors.*{message}"):
        load_checkpoint(path)
