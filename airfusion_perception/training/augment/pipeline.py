"""Chooses the augmentations of a sample, and applies them before its points are voxelised."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.common.seeds import Seed
from airfusion_perception.data.frames import Agent
from airfusion_perception.data.pillars import Voxeliser, points_in_grid, voxelise
from airfusion_perception.geometry.grid import Grid
from airfusion_perception.training.augment.base import Augmentation, Scene
from airfusion_perception.training.augment.distortion import Distortion
from airfusion_perception.training.augment.masking import Masking
from airfusion_perception.training.augment.multipath import Multipath
from airfusion_perception.training.augment.overgrowth import Overgrowth
from airfusion_perception.training.augment.pasting import Pasting
from airfusion_perception.training.settings import TrainSettings

# Each random stream, with the augmentations that draw from it and the settings of their shares.
# A later one within a stream needs the one before it, and is applied first.
_STREAMS: dict[str, list[tuple[type[Augmentation], str]]] = {
    "pasting": [(Pasting, "pasted_share")],
    "multipath": [(Multipath, "multipath_share")],
    "overgrowth": [(Overgrowth, "overgrown_share")],
    "distortion": [(Distortion, "distorted_share"), (Masking, "masked_share")],
}


def draw_voxeliser(
    settings: TrainSettings, seed: Seed, agents: Sequence[Agent], grid: Grid, boxes: NDArray
) -> tuple[Voxeliser, NDArray]:
    """A voxeliser that first augments each cloud, and the vehicles [B, 7] of the new scene."""
    scene = Scene(boxes, grid, lambda: np.concatenate([points_in_grid(a, grid) for a in agents]))
    chosen: list[Augmentation] = []
    for stream, kinds in _STREAMS.items():
        rng, place = seed.rng(stream), len(chosen)
        for kind, share in kinds:
            if rng.random() >= getattr(settings, share):
                break
            chosen.insert(place, kind.draw(scene, rng))
            scene = replace(scene, boxes=chosen[place].boxes_after(scene.boxes))

    def augment_and_voxelise(
        points: NDArray, grid: Grid, max_points: int
    ) -> tuple[NDArray, NDArray, NDArray]:
        for augmentation in chosen:
            points = augmentation.apply(points)
        return voxelise(points, grid, max_points)

    return augment_and_voxelise, scene.boxes
