"""Repeating and resuming the runs that a release stored, and comparing their results."""

import json
import shlex
import shutil

import numpy as np
import pytest
import torch

from airfusion_perception.cli.main import main
from airfusion_perception.model.checkpoint import read_checkpoint


def read(path):
    return json.loads(path.read_text())


def repeat(stored, folder, *more):
    """Run the command of a stored run again."""
    words = shlex.split(read(stored / "run.json")["command"])[1:]
    assert main([*words, *more, f"output_dir={folder}"]) == 0


def resume(stored, tmp_path):
    folder = shutil.copytree(stored, tmp_path / stored.name)
    repeat(stored, folder)
    return folder


def assert_holds(now, then):
    """Every stored figure is still there. One seed has no spread, which was stored as 0."""
    for name, value in then.items():
        if isinstance(value, dict):
            assert_holds(now[name], value)
        elif not isinstance(value, float):
            assert now[name] == value, (name, then)
        elif not name.endswith("_std"):
            assert now[name] == pytest.approx(value, rel=5e-3, abs=1e-9), (name, then)


def assert_rows_hold(folder, stored):
    now, then = (read(f / "results.json")["tables"]["results"] for f in (folder, stored))
    for pair in zip(now, then, strict=True):
        assert_holds(*pair)


def assert_eval_holds(folder, stored):
    assert_holds(read(folder / "metrics.json"), read(stored / "metrics.json"))
    lines = ((f / "detections.jsonl").read_text().splitlines() for f in (folder, stored))
    for now, then in zip(*lines, strict=True):
        np.testing.assert_allclose(json.loads(now)["boxes"], json.loads(then)["boxes"], atol=1e-3)


def assert_weights_hold(folder, release, corrected=None):
    """The resumed run has moved the weights as the release's uninterrupted run did.

    `corrected` replaces the release's final weights of the layer that is compared.
    """
    now, then = (
        read_checkpoint(f / "last.safetensors").weights for f in (folder, release / "train")
    )
    halfway = read_checkpoint(release / "unfinished_train/state.safetensors")
    assert halfway.notes["step"] == 2 and halfway.training
    weight = "head.hidden.weight"
    moved = torch.dist(halfway.weights[weight], then[weight])
    expected = then[weight] if corrected is None else torch.tensor(corrected).view_as(then[weight])
    assert torch.dist(now[weight], expected) < 0.05 * moved
