"""A step's samples, joined by a loader so that the process that drives the device need not."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.data.pillars import Pillars, join_pillars
from airfusion_perception.model.config import ModelConfig
from airfusion_perception.training.samples import Sample


@dataclass(frozen=True)
class Batch:
    samples: list[Sample]  # without their points
    pillars: Pillars  # the N of all samples, with the points
    vehicle_weights: NDArray | None  # [N], if the model scores its voxels
    guesses: tuple[NDArray, NDArray] | None  # a sparse model's: pillars [P], their boxes [P, code]

    @classmethod
    def of(cls, samples: Sequence[Sample], model: ModelConfig) -> "Batch":
        weights = guesses = None
        if model.encoder == "code":
            weights = np.concatenate([s.vehicle_weights(balanced=model.sparse) for s in samples])
            guesses = _wanted_guesses(samples, weights > 0) if model.sparse else None
        bare = [
            replace(s, pillars=replace(s.pillars, points=s.pillars.points[:0])) for s in samples
        ]
        return cls(bare, join_pillars([s.pillars for s in samples]), weights, guesses)


def _wanted_guesses(samples: Sequence[Sample], on_vehicle: NDArray) -> tuple[NDArray, NDArray]:
    """Each pillar on a vehicle should guess the box that its cell votes for."""
    cells = samples[0].pillars.grid.cells
    pillar = np.concatenate([i * cells + s.pillars.cell for i, s in enumerate(samples)])
    vote = np.concatenate([i * cells + s.targets.index for i, s in enumerate(samples)])
    rows = np.flatnonzero(on_vehicle & np.isin(pillar, vote))
    codes = np.concatenate([s.targets.codes for s in samples])
    return rows, codes[np.searchsorted(vote, pillar[rows])]
