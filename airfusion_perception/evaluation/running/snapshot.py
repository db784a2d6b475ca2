"""What the pictures of one frame need, saved so that they can be drawn without the model."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.common.files import replacing
from airfusion_perception.data.pillars import points_in_grid
from airfusion_perception.evaluation.inference.evaluator import FrameResult
from airfusion_perception.evaluation.metrics.ap import match
from airfusion_perception.fusion.exchange import GrantReport
from airfusion_perception.geometry.overlap import iou_matrix
from airfusion_perception.model.base import CooperativeModel

FORMAT = 1
_POINTS_PER_AGENT = 15_000


def take_snapshot(
    fused: FrameResult, alone: FrameResult, model: CooperativeModel, scheme: str
) -> dict[str, NDArray]:
    frame, grid = fused.frame, model.config.grid
    clouds = [points_in_grid(agent, grid)[:_POINTS_PER_AGENT, :2] for agent in frame.agents]
    arrays: dict[str, Any] = {
        "format": FORMAT,
        "title": f"{frame.key.scenario}, timestamp {frame.key.timestamp}, ego {frame.key.ego}",
        "scheme": scheme,
        "agents": [agent.id for agent in frame.agents],
        "positions": frame.positions(),
        "points": np.concatenate(clouds),
        "point_agent": np.repeat(np.arange(len(clouds), dtype=np.uint8), list(map(len, clouds))),
        "voxels_sent": model.cell_centres(fused.perception.report.cells_sent).astype(np.float32),
        "truth": fused.truth,
        "labelled": frame.labelled,
        "right_handed": frame.right_handed,
    }
    for name, result in (("fused", fused), ("alone", alone)):
        boxes = result.perception.detections.boxes
        arrays |= {name: boxes, f"{name}_match": match(iou_matrix(boxes, fused.truth), 0.7)}
    if fused.perception.grant:
        arrays |= _busiest_block(fused.perception.grant)
    return {name: np.asarray(values) for name, values in arrays.items()}


def save_snapshot(path: Path, arrays: dict[str, Any]) -> None:
    with replacing(path) as scratch:
        np.savez_compressed(scratch, **arrays)


def _busiest_block(grant: GrantReport) -> dict[str, NDArray]:
    """The block in which most agents take part."""
    block = np.sum([np.bincount(grant.block, sends) > 0 for sends in grant.sparsity], 0).argmax()
    return {
        "block_sparsity": grant.sparsity[:, grant.block == block],
        "block_subcarrier": grant.subcarrier[grant.block == block],
        "block_cost_mw": grant.cost[block],
    }
