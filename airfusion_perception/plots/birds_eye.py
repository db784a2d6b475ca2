"""A frame in the bird's-eye view: what the ego finds alone, above what it finds with help."""

from collections.abc import Mapping
from textwrap import fill

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from numpy.typing import NDArray

from airfusion_perception.geometry.boxes import footprints
from airfusion_perception.plots.curves import add_legend
from airfusion_perception.plots.names import DEFAULT_NAMES, Names
from airfusion_perception.plots.style import (
    BLACK,
    BLUE,
    COLUMN_WIDTH_IN,
    VERMILION,
    agent_colour,
    in_paper_style,
    new_figure,
    plain,
)

Snapshot = Mapping[str, NDArray]
_BOXES: dict[str, dict] = {
    "Ground truth": {"facecolor": "none", "edgecolor": BLACK, "linewidth": 0.3},
    "Missed": {"facecolor": VERMILION + "70", "edgecolor": VERMILION, "linewidth": 0.6},
    "Found (IoU ≥ 0.7)": {"facecolor": "none", "edgecolor": BLUE, "linewidth": 0.7},
    "False positive": {"facecolor": "none", "edgecolor": BLACK, "linewidth": 0.7, "linestyle": ":"},
}
_DOTS: dict = {"marker": "s", "linestyle": "", "markeredgewidth": 0, "rasterized": True}


@in_paper_style
def draw_frame(frame: Snapshot, names: Names = DEFAULT_NAMES) -> Figure:
    """Draw the points, the boxes and the voxels that were sent, from a frame's snapshot."""
    labelled = frame.get("labelled", True)
    spots = np.vstack([frame["truth" if labelled else "fused"][:, :2], frame["positions"][:, :2]])
    centre, span = (spots.min(axis=0) + spots.max(axis=0)) / 2, np.ptp(spots, axis=0) + 16
    span = np.maximum(span, [span[1] * 1.2, span[0] / 3])
    low, high = centre - span / 2, centre + span / 2
    # In a left-handed data set y points to the right of the car, so it runs down the page.
    ylim = (low[1], high[1]) if frame.get("right_handed", False) else (high[1], low[1])
    figure = new_figure(COLUMN_WIDTH_IN, 0.85 + 2 * 2.98 * span[1] / span[0])
    alone, fused = figure.subplots(2, sharex=True)
    _draw_agents(alone, frame, 1)
    _draw_agents(fused, frame, len(frame["agents"]))
    fused.plot(*frame["voxels_sent"].T, color=BLACK, markersize=0.55, alpha=0.7, **_DOTS)
    for axes, name, scheme in ((alone, "alone", "ego_only"), (fused, "fused", frame["scheme"])):
        note = plain(fill(f"{names.scheme(str(scheme))}: {_draw_boxes(axes, frame, name)}", 60))
        axes.annotate(note, (0, 1), (0, 2), "axes fraction", "offset points", va="bottom")
        axes.set(xlim=(low[0], high[0]), ylim=ylim, ylabel="y (m)", aspect="equal")
    fused.set_xlabel("x (m)")
    keys: dict[str, Artist] = {
        f"{'Helper' if k else 'Ego'} {name}": Line2D([], [], **_agent_style(k))
        for k, name in enumerate(frame["agents"])
    }
    keys["Voxel sent"] = Line2D([], [], color=BLACK, marker="s", linestyle="", markersize=1)
    boxes = _BOXES if labelled else {"Detected": _BOXES["Found (IoU ≥ 0.7)"]}
    add_legend(figure, keys | {label: Patch(**style) for label, style in boxes.items()})
    return figure


def _draw_boxes(axes: Axes, frame: Snapshot, name: str) -> str:
    """Draw the result `name` against the ground truth, and return its counts in words."""
    match, truth, labelled = frame[f"{name}_match"], frame["truth"], frame.get("labelled", True)
    found = np.isin(np.arange(len(truth)), match)
    groups = truth[found], truth[~found], frame[name][match >= 0], frame[name][match < 0]
    if not labelled:
        groups = truth, truth, frame[name], truth
    for boxes, style in zip(groups, _BOXES.values(), strict=True):
        axes.add_collection(PolyCollection(list(footprints(boxes)), zorder=3, **style))
    if not labelled:
        return f"{len(match)} detected, no labels"
    return f"{found.sum()} of {len(truth)} found, {(match < 0).sum()} false"


def _draw_agents(axes: Axes, frame: Snapshot, agents: int) -> None:
    for k in range(agents):
        points = frame["points"][frame["point_agent"] == k]
        axes.plot(*points.T, color=agent_colour(k), markersize=0.3, alpha=0.7, **_DOTS)
        axes.plot(*frame["positions"][k, :2], zorder=4, **_agent_style(k))


def _agent_style(k: int) -> dict:
    shape = {"marker": "^", "markersize": 4.5} if k else {"marker": "*", "markersize": 7}
    edge = {"markeredgecolor": BLACK, "markeredgewidth": 0.4}
    return {"color": agent_colour(k), "linestyle": ""} | shape | edge
