"""Line plots of result tables."""

from collections import defaultdict
from collections.abc import Sequence
from textwrap import fill
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from airfusion_perception.plots.style import BLACK, new_figure, plain, scheme_styles, series_style
from airfusion_perception.plots.text import Row

LABELS = {
    "power_dbm": "Transmit power (dBm)",
    "ap_0.7": "AP@0.7",
    "aircomp_mse": "Median AirComp error (mean square)",
    "airtime_ms": "Airtime (ms)",
    "total_ms": "Total time on the air (ms)",
    "entropy_bits": "Heterogeneity of a block (bits)",
}
_LOGARITHMIC = ("aircomp_mse", "airtime_ms", "total_ms")
_NAMES = {"max_agents": "K ≤ {}", "power_dbm": "{:g} dBm", "deadline_ms": "{:g} ms"}


def label_of(row: Row) -> str:
    """A row's scheme, and whether its link is an ideal one."""
    return row["scheme"] + " (ideal link)" * bool(row.get("ideal_link"))


def draw_lines(
    rows: Sequence[Row], x: str, y: str, by: Sequence[str] = (), title: str = ""
) -> Figure:
    """`y` against `x`, with a line for each scheme and each value of the columns `by` that vary."""
    series = defaultdict(list)
    varying = [name for name in by if len({row[name] for row in rows} - {None}) > 1]
    for row in rows:
        level = _is_level(row)
        shown = [
            n for n in varying if row[n] not in ("", None) and not (level and n == "power_dbm")
        ]
        if row[y] is not None and (level or row[x] or x not in _LOGARITHMIC):
            names = (_NAMES.get(name, "{}").format(row[name]) for name in shown)
            series[", ".join([label_of(row), *names])].append(row)
    figure = new_figure(6.4, 4.2 + 0.2 * len(series) / 2)
    axes = figure.subplots()
    schemes = [label_of(line[0]) for line in series.values()]
    styles = scheme_styles(map(label_of, rows))
    for number, (label, line) in enumerate(series.items()):
        line.sort(key=lambda row: row[x])
        scheme = schemes[number]
        style = styles[scheme]
        if schemes.count(scheme) > 1:  # its lines differ in marker, and in colour if it is alone
            colour = {"color": style["color"]} if len(styles) > 1 else {}
            style = series_style(schemes[:number].count(scheme)) | colour
        if _is_level(line[0]):
            draw_level(axes, line[0][y], label, style)
            continue
        xs, ys = [row[x] for row in line], np.array([row[y] for row in line])
        axes.plot(xs, ys, label=plain(label), **style)
        if (spread := np.array([row.get(f"{y}_std") or 0 for row in line])).any():
            axes.errorbar(xs, ys, spread, fmt="none", ecolor=style["color"], capsize=2, linewidth=1)
    axes.set_title(plain(title))
    if not all(_is_level(line[0]) for line in series.values()):
        axes.set(**{f"{a}scale": "log" for a, name in (("x", x), ("y", y)) if name in _LOGARITHMIC})
    finish_axes(axes, x, y)
    if series:
        long = max(map(len, series)) > 40
        figure.legend(loc="outside lower center", ncols=1 if long else 2, fontsize=9, frameon=False)
    return figure


def draw_level(axes: Axes, value: float, label: str, style: dict[str, Any]) -> None:
    """A scheme that needs no radio is a level line."""
    axes.axhline(value, label=plain(label), linewidth=1, color=BLACK, linestyle=style["linestyle"])


def finish_axes(axes: Axes, x: str, y: str) -> None:
    """Labels, ticks and a grid for the columns `x` and `y`."""
    axes.set(xlabel=LABELS[x], ylabel=LABELS[y])
    low, high = axes.get_ylim()
    if y == "ap_0.7":  # a narrower axis would blow noise up into a trend
        axes.set_ylim(min(low, high - 0.1), high + max(0.1 - high + low, 0) / 10)
    if axes.get_xscale() == "log":
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter(NullFormatter())
    axes.grid(alpha=0.3)


def _is_level(row: Row) -> bool:
    return row.get("family") == "no radio"


def draw_variants(rows: Sequence[Row]) -> Figure:
    """AP for each variant, in the order given, with a marker for each scheme."""
    variants = list(dict.fromkeys(row["variant"] for row in rows))
    figure = new_figure(8, 1.4 + 0.22 * len(variants) * (1 + max(map(len, variants)) // 60))
    axes = figure.subplots()
    for scheme, style in scheme_styles(map(label_of, rows)).items():
        own = [row for row in rows if label_of(row) == scheme and row["ap_0.7"] is not None]
        style["linestyle"] = ""
        axes.plot(
            [row["ap_0.7"] for row in own],
            [variants.index(row["variant"]) for row in own],
            label=plain(scheme),
            **style,
        )
    axes.set_yticks(
        range(len(variants)),
        [plain(fill(name or "no change", 60)) for name in variants],
        fontsize=8,
    )
    axes.set(xlabel=LABELS["ap_0.7"], ylim=(len(variants) - 0.5, -0.5))
    axes.grid(alpha=0.3)
    figure.legend(loc="outside lower center", ncols=5, fontsize=9, frameon=False)
    return figure


def draw_precision_recall(precision: dict[str, list[float]]) -> Figure:
    figure = new_figure(5.5, 4.2)
    axes = figure.subplots()
    for number, (threshold, values) in enumerate(precision.items()):
        axes.plot(
            np.linspace(0, 1, len(values)),
            values,
            label=f"IoU {threshold}",
            markevery=(5 * number, 20),
            **series_style(number),
        )
    axes.set(xlabel="Recall", ylabel="Precision", xlim=(0, 1), ylim=(0, 1.02))
    axes.grid(alpha=0.3)
    axes.legend(loc="lower left")
    return figure


def draw_table(header: Sequence[str], cells: Sequence[Sequence[str]], title: str) -> Figure:
    figure = new_figure(7, 0.8 + 0.35 * len(cells))
    axes = figure.subplots()
    axes.set_axis_off()
    axes.set_title(title)
    axes.table(
        [list(row) for row in cells], colLabels=list(header), cellLoc="right", loc="center"
    ).scale(1, 1.4)
    return figure
