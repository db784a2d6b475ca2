"""Batches from the loader processes, with their arrays in shared memory.

PyTorch shares only tensors. Arrays would come through a pipe, and reading that would take the
main process longer than all else that it does outside the network.
"""

import pickle
from collections.abc import Generator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch.utils.data import DataLoader, get_worker_info

from airfusion_perception.training.samples import Batch, Batches, Sample
from airfusion_perception.training.stopping import leave_signals_to_parent

_ALIGNMENT = 64


@dataclass(frozen=True)
class _Shared:
    """A pickled batch whose arrays lie in one block of shared `memory`."""

    pickled: bytes
    memory: torch.Tensor
    places: list[slice]

    @classmethod
    def of(cls, batch: Batch) -> "_Shared":
        arrays: list[pickle.PickleBuffer] = []
        pickled, places, end = pickle.dumps(batch, 5, buffer_callback=arrays.append), [], 0
        for array in arrays:
            start = -(-end // _ALIGNMENT) * _ALIGNMENT
            places.append(slice(start, end := start + array.raw().nbytes))
        memory = torch.empty(end, dtype=torch.uint8).share_memory_()
        for array, place in zip(arrays, places, strict=True):
            memory.numpy()[place] = np.frombuffer(array.raw(), np.uint8)
        return cls(pickled, memory, places)

    def open(self) -> Batch:
        memory = self.memory.numpy()
        return pickle.loads(self.pickled, buffers=[memory[place] for place in self.places])


def load(batches: Batches, steps: range, start_method: str | None) -> Generator[Batch]:
    """The batch of each of these steps, from `train.workers` processes or else from this one."""
    loader = DataLoader(
        batches,
        None,
        sampler=steps,
        num_workers=int(batches.settings.workers),
        collate_fn=_collate,
        worker_init_fn=leave_signals_to_parent,
        multiprocessing_context=start_method,
    )
    for batch in loader:
        yield batch.open() if isinstance(batch, _Shared) else batch


def _collate(samples: Sequence[Sample]) -> Batch | _Shared:
    batch = Batch.of(samples)
    try:
        return _Shared.of(batch) if get_worker_info() else batch
    except RuntimeError:  # shared memory is full, as in a container with Docker's 64 MB
        return batch
