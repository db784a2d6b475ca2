"""A frame from above: the ego alone beside the fused result."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from numpy.typing import NDArray

from airfusion_perception.geometry.boxes import footprints
from airfusion_perception.plots.style import BLACK, BLUE, VERMILION, agent_colour, new_figure, plain

Snapshot = Mapping[str, NDArray]
_BOXES: dict[str, dict] = {
    "true box": {"facecolor": "none", "edgecolor": BLACK, "linewidth": 0.5},
    "missed": {"facecolor": VERMILION + "70", "edgecolor": VERMILION, "linewidth": 1.0},
    "detected (IoU ≥ 0.7)": {"facecolor": "none", "edgecolor": BLUE, "linewidth": 1.3},
    "false alarm": {"facecolor": "none", "edgecolor": BLACK, "linewidth": 1.3, "linestyle": ":"},
}


def draw_frame(frame: Snapshot) -> Figure:
    labelled = frame.get("labelled", True)
    spots = np.vstack([frame["truth" if labelled else "fused"][:, :2], frame["positions"][:, :2]])
    centre, span = (spots.min(axis=0) + spots.max(axis=0)) / 2, np.ptp(spots, axis=0) + 16
    span = np.maximum(span, [span[1] * 0.9, span[0] / 3])
    figure = new_figure(14, 1.4 + 6.5 * span[1] / span[0])
    figure.suptitle(plain(str(frame["title"])), fontsize=10)
    titles = {"alone": "Ego alone", "fused": f"With helpers ({frame['scheme']})"}
    for axes, (name, title) in zip(figure.subplots(1, 2, sharey=True), titles.items(), strict=True):
        _draw_agents(axes, frame, 1 if name == "alone" else len(frame["agents"]))
        if name == "fused":
            axes.plot(
                *frame["voxels_sent"].T,
                "s",
                color=BLACK,
                markersize=1.1,
                markeredgewidth=0,
                alpha=0.7,
            )
        match, truth = frame[f"{name}_match"], frame["truth"]
        found = np.isin(np.arange(len(truth)), match)
        groups = truth[found], truth[~found], frame[name][match >= 0], frame[name][match < 0]
        if not labelled:
            groups = truth, truth, frame[name], truth
        for boxes, style in zip(groups, _BOXES.values(), strict=True):
            axes.add_collection(PolyCollection(list(footprints(boxes)), zorder=3, **style))
        score = f"{found.sum()} of {len(truth)} found, {(match < 0).sum()} false"
        axes.set_title(f"{title}: {score if labelled else f'{len(match)} detected, no labels'}")
        low, high = centre - span / 2, centre + span / 2
        # In a left-handed set y points to the right of the car, so it runs down the page.
        ylim = (low[1], high[1]) if frame.get("right_handed", False) else (high[1], low[1])
        axes.set(xlim=(low[0], high[0]), ylim=ylim, xlabel="x (m)", aspect="equal")
    figure.axes[0].set_ylabel("y (m)")
    keys = [
        Line2D(
            [],
            [],
            color=agent_colour(k),
            marker="^" if k else "*",
            linestyle="",
            markersize=9,
            label=plain(f"{'helper' if k else 'ego'} {name}"),
        )
        for k, name in enumerate(frame["agents"])
    ]
    keys.append(
        Line2D([], [], color=BLACK, marker="s", linestyle="", markersize=2, label="voxel sent")
    )
    boxes_keys = [Patch(label=label, **style) for label, style in _BOXES.items()]
    if not labelled:
        boxes_keys = [Patch(label="detected", **_BOXES["detected (IoU ≥ 0.7)"])]
    figure.legend(
        handles=[*keys, *boxes_keys],
        loc="outside lower center",
        ncols=10,
        fontsize=9,
        frameon=False,
    )
    return figure


def _draw_agents(axes: Axes, frame: Snapshot, agents: int) -> None:
    for k in range(agents):
        colour = agent_colour(k)
        axes.plot(*frame["points"][frame["point_agent"] == k].T, ",", color=colour, alpha=0.7)
        axes.plot(
            *frame["positions"][k, :2],
            "^" if k else "*",
            color=colour,
            markeredgecolor=BLACK,
            markersize=8 if k else 12,
            zorder=4,
        )
