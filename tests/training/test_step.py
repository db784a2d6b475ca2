import signal
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch

from airfusion_perception.runs.resources import open_checkpoint
from airfusion_perception.training.batch import Batch
from airfusion_perception.training.link import through_link
from airfusion_perception.training.objective import Objective
from airfusion_perception.training.planning import planner
from tests.training.small import prepare

WAITS = {"cpu", "item", "tolist", "__bool__", "__float__", "__int__", "nonzero", "unique"}


class OnDevice(torch.Tensor):
    """Stands for a GPU's tensor: whatever is made from it is one too, until it goes to the host."""

    copies = 0

    @classmethod
    def __torch_function__(cls, function, types, args=(), kwargs=None):
        name = function.__name__
        assert name not in ("numpy", "__array__"), "a GPU's tensor cannot become an array"
        leaves = name == "cpu" or (name == "to" and isinstance(args[1], torch.device))
        cls.copies += leaves or name in WAITS
        result = super().__torch_function__(function, types, args, kwargs)
        return result.as_subclass(torch.Tensor) if leaves else result


@pytest.mark.parametrize(
    "words",
    ["model=swift", "model=compact", "model=opencood", "model=opencood link.pooling=max"],
)
def test_the_copies_from_the_device_to_the_host_do_not_grow_with_the_batch(split, words):
    shares = "train.digital_share=0.3", "train.perfect_share=0.2", "train.ego_only_share=0.1"
    model, batches = prepare(split, *words.split(), *shares, "train.crop_m=24")

    def move(_module, _inputs, outputs):
        moved = (t.as_subclass(OnDevice) if torch.is_tensor(t) else t for t in outputs)
        return getattr(outputs, "_make", tuple)(moved)

    for layers in (model.encoder, model.receiver):
        layers.register_forward_hook(move)
    samples = [batches.sample(number) for number in range(6)]
    assert len({sample.radio.scheme for sample in samples}) >= 3
    assert any(sample.plan for sample in samples) == (words == "model=opencood")
    copies = []
    for batch in (samples, 3 * samples):
        OnDevice.copies = 0
        sum(Objective(model, batches.settings)(Batch.of(batch, model.config)).values()).backward()
        copies.append(OnDevice.copies)
        assert all(p.grad.any() for p in model.encoder.parameters())
    assert 0 < copies[0] == copies[1] <= 4


@pytest.mark.parametrize("start_method", ["fork", "spawn"])
def test_planners_bring_the_ego_what_the_protocol_would(split, start_method):
    quiet = "train.power_dbm=[150,150]", "train.deadline_ms=[0.1,0.3]", "train.crop_m=null"
    _, batches = prepare(split, "model=swift", *quiet)
    model, batch = open_checkpoint("swift"), [batches.sample(number) for number in range(4)]
    frames = [model.voxels(sample.pillars) for sample in batch]
    with planner(1, start_method) as elsewhere:
        offers = []
        planned = through_link(
            model, batch, frames, lambda due: offers.extend(due) or elsewhere(due)
        )
    assert offers and all(len(got.cell) for got in planned[:1])
    for ours, theirs in zip(planned, through_link(model, batch, frames, None), strict=True):
        assert np.array_equal(ours.cell, theirs.cell) and torch.equal(
            ours.own.values, theirs.own.values
        )
        torch.testing.assert_close(ours.total, theirs.total, atol=1e-3, rtol=0)


def test_planners_end_when_their_trainer_is_killed():
    trainer = """
import multiprocessing, os, signal
from airfusion_perception.training.planning import planner
with planner(2, "fork") as plan:
    try:
        plan([None])
    except AttributeError:
        print(len(multiprocessing.active_children()), flush=True)
        os.kill(os.getpid(), signal.SIGKILL)
"""
    # The planners share its pipe, so the output only ends when they do.
    done = subprocess.run([sys.executable, "-c", trainer], stdout=subprocess.PIPE, timeout=120)
    assert done.stdout == b"2\n" and done.returncode == -signal.SIGKILL


def test_samples_draw_their_deadline_and_their_scheme(split):
    _, batches = prepare(split, "experiment=train_swift", "train.digital_share=0.5")
    radios = [batches.sample(number).radio for number in range(24)]
    radios = [radio for radio in radios if radio.protocol.family != "no radio"]
    assert {radio.scheme for radio in radios} == {"refined", "digital_sparse"}
    deadlines = [radio.link.deadline_ms for radio in radios]
    assert 0.13 <= min(deadlines) < 0.5 < 1.5 < max(deadlines) <= 5


def test_a_vehicle_that_only_helpers_see_is_known_once_its_voxels_arrive(split):
    model, batches = prepare(split, "train.crop_m=null", "train.targets=delivered")
    samples = [batches.sample(number) for number in range(4)]
    assert all(len(s.boxes_known(s.pillars.cell)) == len(s.boxes) for s in samples)
    assert any(len(s.boxes_known(s.pillars.cell[:0])) < len(s.boxes) for s in samples)
    dead = Batch.of(
        [replace(s, radio=s.radio.replace(power_dbm=-80)) for s in samples], model.config
    )
    losses = [
        Objective(model, batches.settings.replace(targets=targets))(dead)["box"]
        for targets in ("delivered", "sensed")
    ]
    assert losses[0] != losses[1]


def test_each_vote_decodes_to_its_box_and_few_votes_weigh_more(split):
    model, batches = prepare(split, "model=swift", "train.crop_m=null")
    sample = batches.sample(0)
    votes = sample.targets.votes_at(sample.pillars.cell[::2])
    for index, code, box in zip(votes.index, votes.codes, votes.box, strict=True):
        found = model.head.decode(batches.grid, index[None], code[None], np.ones(1))
        assert found.boxes[0, :6] == pytest.approx(sample.boxes[box, :6])
    counts = np.bincount(votes.box)[votes.box]
    assert counts.min() < counts.max() and votes.weights.argmax() == counts.argmin()
