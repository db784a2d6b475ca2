from dataclasses import replace

import numpy as np
import pytest
import torch

from airfusion_perception.common.seeds import seed_of
from airfusion_perception.data.dataset import Dataset, DatasetSettings
from airfusion_perception.data.pillars import make_pillars
from airfusion_perception.evaluation.inference.sensing import agents_of
from airfusion_perception.geometry.grid import Grid
from airfusion_perception.geometry.overlap import iou_matrix
from airfusion_perception.link.settings import LinkSettings
from airfusion_perception.model.encoders.pillar_net import PillarTensors
from airfusion_perception.model.maps import Maps
from airfusion_perception.runs.config import Invocation
from airfusion_perception.runs.models import build_model, open_checkpoint
from airfusion_perception.runs.schema import Train
from tests.support import make_medium, make_radio

GRID = Grid(range_m=(-30, -17, -3, 31, 18, 1))  # not a multiple of the strides


def train_settings(name):
    return Invocation("train", (f"model={name}",)).settings(Train)


def fresh(name):
    return build_model(train_settings(name).model.replace(grid=GRID))


@pytest.fixture(scope="module")
def frame(split):
    data = Dataset(split, DatasetSettings())
    return data.read(data.keys[0], seed_of(0)).frame


@pytest.fixture(scope="module")
def pillars(frame):
    return make_pillars(frame.agents, GRID, 16)


def received_rows(model, voxels, radio):
    medium = make_medium(radio, voxels.agents, scored=model.scores_voxels)
    return model.receive(radio.protocol.exchange(agents_of(model, voxels, GRID), medium).received)


def proposals(model, pillars, radio):
    voxels = model.voxels(pillars)
    rows = received_rows(model, voxels, radio)
    return model(Maps.from_rows([rows], GRID)).values


@pytest.mark.parametrize("name", ["compact", "opencood"])
def test_targets_decode_to_their_boxes(name):
    head = fresh(name).head.coder
    boxes = np.array([[-10, 3, -1, 4.5, 2, 1.5, 0.3], [12, -8, -1.2, 3.8, 1.8, 1.6, np.pi - 1e-4]])
    targets = head.targets(boxes, None, GRID)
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
    cropped = model.propose([rows], wide)[0]
    monkeypatch.setattr(Grid, "around", lambda grid, cell, *_: (grid, cell))
    assert len(cropped.boxes) > 5
    assert cropped.boxes == pytest.approx(model.propose([rows], wide)[0].boxes, abs=1e-4)


@pytest.mark.parametrize("name", ["compact", "paper"])
def test_naive_aircomp_without_noise_is_perfect_even_on_empty_voxels(pillars, name):
    model = open_checkpoint(name).for_inference()
    voxels = model.voxels(pillars)
    radios = make_radio("naive", 250, waiver="none"), make_radio("perfect")
    rows = [received_rows(model, voxels, radio) for radio in radios]
    torch.testing.assert_close(*model(Maps.from_rows(rows, GRID)).values, atol=1e-3, rtol=1e-3)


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
    ours = tensors.maximum(rows)
    assert torch.equal(ours, theirs)
    assert torch.equal(*(torch.autograd.grad(out, rows, weights)[0] for out in (ours, theirs)))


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
        assert model.voxels(empty).values.shape == (0, model.config.features)
