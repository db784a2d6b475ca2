from dataclasses import fields, is_dataclass

import numpy as np
import pytest
import torch

from airfusion_perception.training.loader import load
from tests.training.small import prepare


def arrays_in(value):
    if isinstance(value, np.ndarray):
        return [value]
    if is_dataclass(value):
        value = [getattr(value, field.name) for field in fields(value)]
    return [a for part in value for a in arrays_in(part)] if isinstance(value, list | tuple) else []


def no_room(_tensor):
    raise RuntimeError("unable to allocate shared memory")


@pytest.mark.parametrize("model", ["swift", "opencood"])
@pytest.mark.parametrize("room", [True, False])
def test_workers_deliver_the_batches_that_the_main_process_would_make(
    split, monkeypatch, model, room
):
    if not room:
        monkeypatch.setattr(torch.Tensor, "share_memory_", no_room)
    words = f"model={model}", "train.batch_size=2"
    here, there = (
        list(load(prepare(split, *words, f"train.workers={workers}")[1], range(3, 6), method))
        for workers, method in ((0, None), (1, "fork"))
    )
    for ours, theirs in zip(arrays_in(here), arrays_in(there), strict=True):
        np.testing.assert_array_equal(theirs, ours, strict=True)
        assert theirs.flags.aligned and theirs.flags.writeable
    assert len(there) == 3 and len(there[0].pillars.points) == there[0].pillars.count.sum() > 0
    assert lies_in_shared_memory(there[0].pillars.points) == room


def lies_in_shared_memory(array):
    while isinstance(array, np.ndarray | memoryview):
        array = array.base if isinstance(array, np.ndarray) else array.obj
    return torch.is_tensor(array) and array.is_shared()
