import signal
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch

from airfusion_perception.runs.models import open_checkpoint
from airfusion_perception.training.link import through_link
from airfusion_perception.training.objective import Objective
from airfusion_perception.training.planning import planner
from airfusion_perception.training.samples import Batch
from tests.training.small import prepare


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
    assert all(
        len(s.labels.known_to_ego(s.pillars, s.pillars.cell)) == len(s.labels.boxes)
        for s in samples
    )
    assert any(len(s.labels.known_to_ego(s.pillars, [])) < len(s.labels.boxes) for s in samples)
    dead = Batch.of([replace(s, radio=s.radio.replace(power_dbm=-80)) for s in samples])
    losses = [
        Objective(model, batches.settings.replace(targets=targets))(dead)["box"]
        for targets in ("delivered", "sensed")
    ]
    assert losses[0] != losses[1]


def test_each_vote_decodes_to_its_box(split):
    model, batches = prepare(split, "model=swift", "train.crop_m=null")
    sample = batches.sample(0)
    votes = sample.targets[1]
    assert len(votes.index) > 20
    for index, code, box in zip(votes.index, votes.codes, votes.box, strict=True):
        found = model.head.coder.decode(batches.grid, index[None], code[None], np.ones(1))
        assert found.boxes[0, :6] == pytest.approx(sample.labels.boxes[box, :6])
