"""The caller's autocast, default dtype and gradient mode do not reach into a call."""

from contextlib import contextmanager

import numpy as np
import pytest
import torch

import airfusion_perception as af


@contextmanager
def float64_by_default():
    torch.set_default_dtype(torch.float64)
    try:
        yield
        assert torch.get_default_dtype() == torch.float64
    finally:
        torch.set_default_dtype(torch.float32)


@pytest.mark.parametrize("name", ["hardy", "compact"])
def test_the_results_are_the_same(split, tmp_path, monkeypatch, name):
    monkeypatch.setattr("airfusion_perception.training.loop._CALIBRATION_SAMPLES", 1)
    frames = af.open_dataset("opv2v", root=split)[:1]
    short = {"steps": 1, "batch_size": 1, "validation": {"frames": 1}}

    def results(folder):
        model = af.load_model(name, precision="fp32")
        trained = af.train(model, frames, output_dir=tmp_path / folder, **short)
        boxes = [af.perceive(each, frames[0]).boxes for each in (model, trained)]
        return np.concatenate(boxes), af.evaluate(model, frames)

    boxes, metrics = results("plain")
    with float64_by_default(), torch.autocast("cpu", torch.bfloat16), torch.no_grad():
        other_boxes, other_metrics = results("within")
    assert np.array_equal(boxes, other_boxes) and metrics == other_metrics
