"""The part of each pillar that a car could fill.

A pillar is described by the hull of its points. Under a tree, a sign or a bridge that hull reaches
up to the overhanging object, and no longer shows the car's shape.
"""

from dataclasses import replace

import torch

from airfusion_perception.geometry.grid import Grid
from airfusion_perception.model.encoders.pillar_net import PillarTensors
from airfusion_perception.model.maps import map_shape


def lower_parts(pillars: PillarTensors, grid: Grid, patch: int, headroom_m: float) -> PillarTensors:
    """The same pillars, cut off `headroom_m` above the floor, with their centres lowered.

    The floor is the agent's lowest point in the same square of `patch` cells, so it follows a
    sloping road. A pillar that begins above the cut keeps its lowest point.
    """
    z = pillars.points[:, 2].contiguous()
    lowest = _least(z, pillars.pillar, len(pillars.count))
    height, width = map_shape(grid, patch)
    row, column = pillars.cell // grid.width // patch, pillars.cell % grid.width // patch
    square = (pillars.agent * height + row) * width + column
    floor = _least(lowest, square, len(pillars.origins) * height * width)[square]
    ceiling = torch.maximum(floor + headroom_m, lowest)
    (kept,) = torch.nonzero(z <= ceiling.index_select(0, pillars.pillar), as_tuple=True)
    pillar = pillars.pillar.index_select(0, kept)
    return replace(
        pillars,
        points=pillars.points.index_select(0, kept),
        pillar=pillar,
        count=torch.zeros_like(pillars.count).index_add_(0, pillar, torch.ones_like(pillar)),
        centre=torch.column_stack([pillars.centre[:, :2], floor + headroom_m / 2]),
    )


def _least(values: torch.Tensor, group: torch.Tensor, groups: int) -> torch.Tensor:
    return values.new_full((groups,), torch.inf).scatter_reduce_(0, group, values, "amin")
