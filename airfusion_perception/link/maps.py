"""Sends the helpers' dense maps of one frame with a digital scheme, and keeps them separate.

A scheme carries rows of one width. So the cells of maps with different widths are cut into rows
of their greatest common width, and each map is divided by its own level. All maps then share
one exchange, in which the best rows of any map go first.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import NDArray

from airfusion_perception.common.errors import InputError
from airfusion_perception.features.received import ReceivedFeatures
from airfusion_perception.features.statistics import FeatureStatistics
from airfusion_perception.features.voxels import Voxels
from airfusion_perception.fusion.agents import Agents
from airfusion_perception.fusion.exchange import LinkReport
from airfusion_perception.fusion.scheme import FeatureScheme, Scheme
from airfusion_perception.link.scale import exchange_levels, quantiser_level, unit_ranges
from airfusion_perception.radio.medium import Medium

# Settings of the digital schemes that have no effect if the ego keeps its map and pools nothing
POOLING_SETTINGS = ("pooling", "weights", "ego_transmits")


@dataclass(frozen=True)
class ReceivedMaps:
    """The result of `send_maps`."""

    maps: list[torch.Tensor]  # each [K - 1, C, H, W], with zeros where nothing arrived
    heard: list[int]  # the helpers, counted from 1, of which something arrived
    report: LinkReport  # its `cells_sent` number the cells of all maps, one map after the other


def send_maps(
    maps: Sequence[torch.Tensor],
    scores: torch.Tensor | None,
    scheme: Scheme,
    medium: Medium,
    select: bool = True,
) -> ReceivedMaps:
    """Send the helpers' maps to the ego within the deadline of `medium`.

    Args:
        maps: Each [K - 1, C, H, W], with sizes of its own. A cell of zeros is not sent.
        scores: [K - 1, H, W] from 0 to 1, at any resolution. A cell takes the highest in it.
        scheme: One that delivers each sender's features separately.
        medium: The channel of this frame.
        select: If false, the scores decide only the order of the cells, and not which are offered.
    """
    layout = _Layout([tuple(each.shape[1:]) for each in maps])
    voxels = _occupied_rows(layout.to_rows(maps))
    if scores is not None:
        priority = layout.row_scores(scores)[voxels.agent - 1, voxels.cell]
        score = priority if select else np.ones_like(priority)
        voxels = replace(voxels, score=score, priority=priority)
    helpers = tuple(range(1, voxels.agents))
    agents = Agents(voxels, helpers, int(layout.ends[-1]), "mean", FeatureStatistics())
    agents, lost, levels = _normalise(agents, layout, scheme, medium)

    exchange = scheme.exchange(agents, medium)
    arrived = (
        exchange.received.separate if isinstance(exchange.received, ReceivedFeatures) else None
    )
    if arrived is None:
        raise InputError(
            f"{type(scheme).__name__} does not deliver each helper's features separately, which "
            "this model needs. Its exchange has to return self.deliver(agents, rows)."
        )
    values = arrived.values * arrived.on_device(levels[layout.map_of(arrived.cell), None])
    rows = values.new_zeros(len(helpers), int(layout.ends[-1]), layout.width)
    rows[arrived.on_device(arrived.agent - 1), arrived.on_device(arrived.cell)] = values
    exchange = replace(
        exchange,
        cells_sent=layout.cells_of(exchange.cells_sent),
        left_out=tuple(sorted(exchange.left_out + lost)),
    )
    received = [new.to(old.dtype) for new, old in zip(layout.to_maps(rows), maps, strict=True)]
    return ReceivedMaps(received, arrived.senders(), LinkReport.of(exchange, medium, False))


class _Layout:
    """How one helper's maps, of the shapes [C, H, W], lie in a table of rows."""

    def __init__(self, shapes: Sequence[tuple[int, ...]]) -> None:
        channels, heights, widths = np.transpose(shapes)
        self.shapes, self.width = shapes, math.gcd(*channels)
        self.rows_per_cell = channels // self.width
        self.ends = np.cumsum([0, *(heights * widths * self.rows_per_cell)])
        self._first_cells = np.cumsum([0, *(heights * widths)])

    def to_rows(self, maps: Sequence[torch.Tensor]) -> torch.Tensor:
        """[K - 1, rows, width], in at least single precision."""
        parts = [each.movedim(1, -1).unflatten(3, (-1, self.width)).flatten(1, 3) for each in maps]
        rows = parts[0] if len(parts) == 1 else torch.cat(parts, dim=1)
        return rows.to(torch.promote_types(rows.dtype, torch.float32))

    def to_maps(self, rows: torch.Tensor) -> list[torch.Tensor]:
        parts = rows.split(np.diff(self.ends).tolist(), dim=1)
        return [
            part.reshape(len(rows), height, width, channels).movedim(-1, 1)
            for part, (channels, height, width) in zip(parts, self.shapes, strict=True)
        ]

    def row_scores(self, scores: torch.Tensor) -> NDArray:
        """[K - 1, rows]."""
        resized = (F.adaptive_max_pool2d(scores[:, None], shape[1:]) for shape in self.shapes)
        by_cell = (each.flatten(1).cpu().numpy() for each in resized)
        return np.hstack([s.repeat(n, 1) for s, n in zip(by_cell, self.rows_per_cell, strict=True)])

    def map_of(self, row: NDArray) -> NDArray:
        return np.searchsorted(self.ends, row, side="right") - 1

    def cells_of(self, row: NDArray) -> NDArray:
        """The cells that these rows are part of, ascending."""
        number = self.map_of(row)
        within = (row - self.ends[number]) // self.rows_per_cell[number]
        return np.unique(self._first_cells[number] + within)


def _occupied_rows(rows: torch.Tensor) -> Voxels:
    helper, row = rows.ne(0).any(dim=2).nonzero(as_tuple=True)
    return Voxels(len(rows) + 1, helper.cpu().numpy() + 1, row.cpu().numpy(), rows[helper, row])


def _normalise(
    agents: Agents, layout: _Layout, scheme: Scheme, medium: Medium
) -> tuple[Agents, tuple[int, ...], NDArray]:
    """Agree on each map's level, and divide the map by it.

    Returns the agents with the divided rows, the helpers that dropped out, and the levels.
    """
    levels, voxels = np.ones(len(layout.shapes)), agents.voxels
    offered = scheme.offer(agents) if isinstance(scheme, FeatureScheme) else voxels
    if scheme.family in ("no radio", "ablation") or not len(offered.cell):
        return agents, (), levels
    agents, lost = exchange_levels(agents, offered.senders(), len(levels), medium)
    offered = offered.take(~np.isin(offered.agent, lost))
    for number in range(len(levels)):
        levels[number] = quantiser_level(offered.take(layout.map_of(offered.cell) == number)) or 1
    agents.statistics.ranges = unit_ranges(signed=bool((offered.values < 0).any())).to(
        voxels.values
    )
    values = voxels.values / voxels.on_device(levels[layout.map_of(voxels.cell), None])
    return replace(agents, voxels=replace(voxels, values=values)), lost, levels
