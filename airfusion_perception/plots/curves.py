"""Line plots of result tables, and the precision-recall curves."""

from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from textwrap import fill

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter, LogLocator, NullFormatter

from airfusion_perception.plots.names import Names, has_radio
from airfusion_perception.plots.style import (
    BLUE,
    COLUMN_WIDTH_IN,
    GREEN,
    GREY,
    VERMILION,
    in_paper_style,
    new_figure,
    plain,
    scheme_style,
    variation_style,
)
from airfusion_perception.plots.tables import Table
from airfusion_perception.plots.text import Row

AXIS_LABELS = {
    "power_dbm": "Transmit power (dBm)",
    "ap_0.7": "AP@0.7",
    "aircomp_mse": "AirComp MSE (median)",
    "airtime_ms": "Airtime of the data (ms)",
    "total_ms": "Total time on the air (ms)",
    "log2_payload_bytes": "Communication volume (log$_2$ of bytes per frame)",
    "channel_uses": "Channel uses per frame",
    "entropy_bits": "Heterogeneity of a block (bits)",
}
_LOGARITHMIC = ("aircomp_mse", "airtime_ms", "total_ms", "channel_uses")
_LEGEND_CHARACTERS = 62  # that fit beside one key


@in_paper_style
def draw_lines(
    panels: Mapping[str, Sequence[Row]],
    x: str,
    y: str,
    names: Names,
    along: Collection[str] = (),
    keep: Callable[[list[Row]], list[Row]] = list,
) -> Figure:
    """Plot the column `y` against `x`, with a line for each scheme and its other settings.

    A scheme without a radio is a horizontal line. Error bars show the deviation over seeds.

    Args:
        panels: The rows of each panel, under the note in its corner. They are stacked.
        x: A key of `AXIS_LABELS`.
        y: Another one.
        names: The names for the legend.
        along: The settings, besides `x`, that may change along one line.
        keep: Chooses which of a line's rows are drawn.
    """
    figure = new_figure(COLUMN_WIDTH_IN, 0.75 + 1.6 * len(panels))
    stack = figure.subplots(len(panels), sharex=True, sharey=True, squeeze=False)[:, 0]
    keys: dict[str, Artist] = {}
    variations: dict[str, int] = {}
    levels: dict[str, dict[str, int]] = defaultdict(dict)
    for axes, (note, rows) in zip(stack, panels.items(), strict=True):
        lines = defaultdict(list)
        for row in rows:
            if row[y] is not None and (not has_radio(row) or row[x] or x not in _LOGARITHMIC):
                lines[row["scheme"], names.details(row, (x, *along))].append(row)
        for (scheme, details), line in lines.items():
            style = scheme_style(scheme)
            if has_radio(line[0]):
                number = variations.setdefault(details, len(variations))
                _draw_line(axes, keep(line), x, y, style | variation_style(number))
                keys[names.scheme(scheme)] = Line2D([], [], **style)
            else:
                number = levels[scheme].setdefault(details, len(levels[scheme]))
                dashes = variation_style(3 - number)["linestyle"]
                level = axes.axhline(max(r[y] for r in line), color=style["color"], ls=dashes)
                keys[", ".join(filter(None, [names.scheme(scheme), details]))] = level
        if note:
            axes.annotate(note, (1, 1), (0, 2), "axes fraction", "offset points", ha="right")
    for details, number in variations.items():
        if len(variations) > 1:
            style = {"color": GREY, "marker": "o"} | variation_style(number)
            keys[details or "default"] = Line2D([], [], **style)
        elif details:
            keys[f"(all: {details})"] = Line2D([], [], linestyle="")
    for axes in stack:
        _finish_axes(axes, x, y, logarithmic=bool(variations))
        axes.label_outer()
    add_legend(figure, keys)
    return figure


def add_legend(figure: Figure, keys: Mapping[str, Artist]) -> None:
    """Put a legend under the plot, in as many columns as fit, and make the figure taller for it."""
    labels = [plain(fill(label, _LEGEND_CHARACTERS)) for label in keys]
    if not labels:
        return
    for columns in (3, 2, 1):
        legend = figure.legend(keys.values(), labels, loc="outside lower center", ncols=columns)
        extent = legend.get_window_extent()
        if columns == 1 or extent.width <= figure.bbox.width:
            break
        legend.remove()
    figure.set_figheight(figure.get_figheight() + extent.height / figure.dpi)


def _draw_line(axes: Axes, rows: list[Row], x: str, y: str, style: dict) -> None:
    rows = sorted(rows, key=lambda row: row[x])
    xs, ys = [row[x] for row in rows], [row[y] for row in rows]
    axes.plot(xs, ys, **style)
    if any(spread := [row.get(f"{y}_std") or 0 for row in rows]):
        axes.errorbar(xs, ys, spread, fmt="none", ecolor=style["color"], capsize=1.5, lw=0.6)


def _finish_axes(axes: Axes, x: str, y: str, logarithmic: bool) -> None:
    axes.set(xlabel=AXIS_LABELS[x], ylabel=AXIS_LABELS[y])
    axes.margins(y=0.06)  # also around the horizontal lines
    if logarithmic and y in _LOGARITHMIC:
        axes.set_yscale("log")
    if logarithmic and x in _LOGARITHMIC:
        axes.set_xscale("log")
        low, high = axes.get_xlim()
        if high / low < 4:  # it would have no tick
            axes.set_xlim(np.sqrt(low * high) / 2, np.sqrt(low * high) * 2)
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high / low < 1000 else (1,)))
        axes.xaxis.set_major_formatter(EngFormatter(sep="") if low > 1 else "{x:g}")
        axes.xaxis.set_minor_formatter(NullFormatter())
    low, high = axes.get_ylim()
    if y == "ap_0.7" and high - low < 0.099:  # a narrower axis would make noise look like a trend
        top = high + (0.1 - high + low) / 10
        axes.set_ylim(top - 0.1, top)
    axes.grid()


@in_paper_style
def draw_precision_recall(precision: dict[str, list[float]]) -> Figure:
    """A curve for each IoU threshold, from the precision at evenly spaced recalls."""
    figure = new_figure(COLUMN_WIDTH_IN, 2.4)
    axes = figure.subplots()
    for number, (threshold, values) in enumerate(precision.items()):
        style = variation_style(number)
        style["color"] = (BLUE, VERMILION, GREEN)[number % 3]
        axes.plot(np.linspace(0, 1, len(values)), values, label=f"IoU {threshold}", **style)
    axes.set(xlabel="Recall", ylabel="Precision", xlim=(0, 1), ylim=(0, 1.02))
    axes.grid()
    axes.legend(loc="lower left")
    return figure


@in_paper_style
def draw_table(table: Table) -> Figure:
    """A small table as a picture, for slides."""
    figure = new_figure(COLUMN_WIDTH_IN, 0.3 + 0.2 * len(table.cells))
    axes = figure.subplots()
    axes.set_axis_off()
    widths = [len(name) + 4 for name in table.header]
    cells = [list(row) for row in (table.header, *table.cells)]
    drawn = axes.table(cells, cellLoc="right", colWidths=widths, bbox=[0, 0, 1, 1])  # type: ignore[arg-type]
    drawn.auto_set_font_size(False)
    for (row, _), cell in drawn.get_celld().items():
        edges = "BT" if row == 0 else "B" if row == len(table.cells) else ""
        cell.visible_edges = edges
        cell.set_linewidth(0.6)
    return figure
