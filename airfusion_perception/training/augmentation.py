"""What a training sample's clouds go through before they are sorted into pillars."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.common.seeds import Seed
from airfusion_perception.data.frames import Agent
from airfusion_perception.data.pillars import Voxeliser, points_in_grid, voxelise
from airfusion_perception.geometry.grid import Grid
from airfusion_perception.training.distortion import Distortion
from airfusion_perception.training.masking import Masking
from airfusion_perception.training.multipath import Multipath
from airfusion_perception.training.overgrowth import Overgrowth
from airfusion_perception.training.pasting import Pasting
from airfusion_perception.training.settings import TrainSettings


def draw_voxeliser(
    settings: TrainSettings, seed: Seed, agents: Sequence[Agent], grid: Grid, boxes: NDArray
) -> tuple[Voxeliser, NDArray]:
    """A voxeliser that first changes each cloud, and the vehicles [B, 7] that are then in them."""
    changes: list[Callable[[NDArray], NDArray]] = []
    rng = seed.rng("pasting")
    if rng.random() < settings.pasted_share:
        points = np.concatenate([points_in_grid(agent, grid) for agent in agents])
        pasting = Pasting.draw(boxes, points, grid, rng)
        changes, boxes = [pasting.apply], pasting.vehicles
    rng = seed.rng("multipath")
    if rng.random() < settings.multipath_share:
        changes.append(Multipath.draw(boxes, rng).apply)
    rng = seed.rng("overgrowth")
    if rng.random() < settings.overgrown_share:
        changes.append(Overgrowth.draw(boxes, grid, rng).apply)
    rng = seed.rng("distortion")
    if rng.random() < settings.distorted_share:
        distortion = Distortion.draw(rng)
        if rng.random() < settings.masked_share:
            changes.append(Masking.draw(boxes, rng).apply)
        changes.append(distortion.apply)

    def change_and_voxelise(
        points: NDArray, grid: Grid, max_points: int
    ) -> tuple[NDArray, NDArray, NDArray]:
        for change in changes:
            points = change(points)
        return voxelise(points, grid, max_points)

    return change_and_voxelise, boxes
