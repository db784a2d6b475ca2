"""Draw one frame before and after its helpers' corrections.

Run: python -m examples.draw_correction PICTURE.png FRAME [setting=value ...]
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection

from airfusion_perception.data.pillars import points_in_grid
from airfusion_perception.evaluation.inference.evaluator import Evaluator, FrameResult
from airfusion_perception.evaluation.metrics.ap import match
from airfusion_perception.geometry.boxes import footprints
from airfusion_perception.geometry.grid import Grid
from airfusion_perception.geometry.overlap import iou_matrix
from airfusion_perception.plots.style import BLACK, BLUE, VERMILION, agent_colour, new_figure, save
from airfusion_perception.runs.config import Invocation
from airfusion_perception.runs.models import open_checkpoint
from airfusion_perception.runs.resources import open_dataset
from airfusion_perception.runs.schema import Eval

ABOVE_ROAD = Grid(range_m=(-45, -14, -1.5, 45, 14, 0.5))


def draw(axes: Axes, title: str, result: FrameResult) -> None:
    for k, agent in enumerate(result.frame.agents):
        x, y = points_in_grid(agent, ABOVE_ROAD)[:, :2].T
        axes.scatter(x, y, 1.5, agent_colour(k), linewidths=0, label=f"helper {k}" if k else "ego")
    boxes = result.perception.detections.boxes
    hit = match(iou_matrix(boxes, result.truth), 0.7) >= 0
    for label, group, colour, width in (
        ("true box", result.truth, BLACK, 0.6),
        ("detected (IoU ≥ 0.7)", boxes[hit], BLUE, 1.2),
        ("false alarm", boxes[~hit], VERMILION, 1.2),
    ):
        style = {"facecolor": "none", "edgecolor": colour, "linewidth": width, "label": label}
        axes.add_collection(PolyCollection(list(footprints(group)), **style))
    (x_min, y_min, _), (x_max, y_max, _) = np.reshape(ABOVE_ROAD.range_m, (2, 3))
    ylim = (y_min, y_max) if result.frame.right_handed else (y_max, y_min)
    axes.set(xlim=(x_min, x_max), ylim=ylim, aspect="equal", ylabel="y (m)")
    axes.set_title(f"{title}: {hit.sum()} of {len(result.truth)} found, {(~hit).sum()} false")


def main(picture: str, frame: str, *overrides: str) -> None:
    before = Invocation("eval", overrides).settings(Eval)
    after = before.replace(correct=before.correct.replace(pose=True, delay=True))
    model = open_checkpoint(before.checkpoint).for_inference()
    evaluator, points = (
        Evaluator(model, open_dataset(before.dataset)),
        [before.point(), after.point()],
    )
    results = evaluator.run(evaluator.load(evaluator.dataset.keys[int(frame)], points), points)
    figure = new_figure(11, 7.8)
    panels = figure.subplots(2, 1, sharex=True)
    for axes, title, result in zip(panels, ("As recorded", "Corrected"), results, strict=True):
        draw(axes, title, result)
    panels[1].set_xlabel("x (m)")
    keys = panels[1].get_legend_handles_labels()
    figure.legend(*keys, loc="outside lower center", ncols=8, markerscale=5, frameon=False)
    save(figure, Path(picture))


if __name__ == "__main__":
    main(*sys.argv[1:])
