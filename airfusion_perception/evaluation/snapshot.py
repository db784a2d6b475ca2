"""What the pictures of one frame need, saved so that they can be drawn without the model."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.common.files import replacing
from airfusion_perception.data.pillars import points_in_grid
from airfusion_perception.evaluation.ap import match
from airfusion_perception.evaluation.points import Result
from airfusion_perception.fusion.arrival import Schedule
from airfusion_perception.geometry.grid import Grid
from airfusion_perception.geometry.overlap import iou_matrix

FORMAT = 1
_POINTS_PER_AGENT = 15_000


def save_snapshot(path: Path, fused: Result, alone: Result, grid: Grid, scheme: str) -> None:
    frame = fused.frame
    clouds = [points_in_grid(agent, grid)[:_POINTS_PER_AGENT, :2] for agent in frame.agents]
    arrays: dict[str, Any] = {
        "format": FORMAT,
        "title": f"{frame.key.scenario}, timestamp {frame.key.timestamp}, ego {frame.key.ego}",
        "scheme": scheme,
        "agents": [agent.id for agent in frame.agents],
        "positions": frame.positions(),
        "points": np.concatenate(clouds),
        "point_agent": np.repeat(np.arange(len(clouds), dtype=np.uint8), list(map(len, clouds))),
        "voxels_sent": grid.centres(fused.outcome.report.cells_sent).astype(np.float32),
        "truth": fused.truth,
    }
    for name, result in (("fused", fused), ("alone", alone)):
        boxes = result.outcome.detections.boxes
        arrays |= {name: boxes, f"{name}_match": match(iou_matrix(boxes, fused.truth), 0.7)}
    if fused.outcome.schedule:
        arrays |= _richest_block(fused.outcome.schedule)
    with replacing(path) as scratch:
        np.savez_compressed(scratch, **arrays)


def _richest_block(schedule: Schedule) -> dict[str, NDArray]:
    """The block in which most agents take part."""
    plan = schedule.plan
    block = sum(np.bincount(plan.block, sends) > 0 for sends in schedule.sparsity).argmax()  # type: ignore[union-attr]
    return {
        "block_sparsity": schedule.sparsity[:, plan.block == block],
        "block_subcarrier": plan.subcarrier[plan.block == block],
        "block_cost_mw": schedule.cost[plan.interval[block]],
    }
