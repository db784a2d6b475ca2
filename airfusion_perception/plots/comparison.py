"""Figures that compare schemes: AP against its cost, intervals, and which scheme is best where."""

from collections.abc import Sequence
from functools import partial
from textwrap import fill

from matplotlib.artist import Artist
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from airfusion_perception.plots.curves import AXIS_LABELS, add_legend, draw_lines
from airfusion_perception.plots.names import Names, has_radio, is_ego_alone
from airfusion_perception.plots.style import (
    BLACK,
    COLUMN_WIDTH_IN,
    in_paper_style,
    new_figure,
    plain,
    scheme_style,
    variation_style,
)
from airfusion_perception.plots.text import Row
from airfusion_perception.plots.verdicts import Contest

_LABEL_CHARACTERS = 34  # that fit into half a column
Interval = tuple[float, float | None, float | None]  # a value, and the ends of its interval


def frontier(rows: Sequence[Row], cost: str) -> list[Row]:
    """The Pareto frontier: the rows for which no other has a lower `cost` and a higher AP."""
    best: list[Row] = []
    for row in sorted(rows, key=lambda row: (row[cost], -row["ap_0.7"])):
        if not best or row["ap_0.7"] > best[-1]["ap_0.7"]:
            best.append(row)
    return best


def with_most_agents(rows: Sequence[Row]) -> list[Row]:
    """The rows that have the highest limit on the number of agents, and their ego alone."""
    most = max(rows, key=lambda row: (not is_ego_alone(row), row["max_agents"]))
    return [
        row
        for row in rows
        if row["max_agents"] == most["max_agents"]
        or (is_ego_alone(row) and row["truth_agents"] == most["truth_agents"])
    ]


def draw_ap_against_cost(rows: Sequence[Row], cost: str, names: Names) -> Figure | None:
    """AP against the column `cost`, with each scheme's best rows over its deadlines and variants.

    There is a panel for the highest and for the lowest power. None if no row has that cost.
    """
    rows = with_most_agents(rows)
    costly = [row for row in rows if has_radio(row) and row.get(cost)]
    if not costly:
        return None
    levels = [row for row in rows if not has_radio(row)]
    powers = [row["power_dbm"] for row in costly]
    panels = {
        f"{power:g} dBm".replace("-", "\N{MINUS SIGN}"): [
            *(row for row in costly if row["power_dbm"] == power),
            *levels,
        ]
        for power in (max(powers), min(powers))
    }
    along = ("power_dbm", "max_agents", "deadline_ms", "variant")
    return draw_lines(panels, cost, "ap_0.7", names, along, partial(frontier, cost=cost))


def draw_aps(rows: Sequence[Row], names: Names) -> Figure:
    """Each row's AP@0.7 with its 95 % interval."""
    aps = [(row["ap_0.7"], row.get("ap_0.7_low"), row.get("ap_0.7_high")) for row in rows]
    styles = [scheme_style(row["scheme"] or row["name"]) for row in rows]
    return _draw_intervals([names.row(row) for row in rows], aps, styles, AXIS_LABELS["ap_0.7"])


def draw_leads(contest: Contest, names: Names) -> Figure:
    """The paired differences of AP@0.7 between the leader and each other row."""
    leads = [(lead["difference"], lead["low"], lead["high"]) for _, lead in contest.leads]
    rows = [row for row, _ in contest.leads]
    styles = [scheme_style(row["scheme"] or row["name"]) for row in rows]
    label = fill(f"Lead of {names.row(contest.leader)} in AP@0.7", _LABEL_CHARACTERS)
    figure = _draw_intervals([names.row(row) for row in rows], leads, styles, label)
    figure.axes[0].axvline(0, color=BLACK, linewidth=0.6)
    return figure


@in_paper_style
def _draw_intervals(
    labels: Sequence[str], values: Sequence[Interval], styles: Sequence[dict], axis_label: str
) -> Figure:
    labels = [plain(fill(label, _LABEL_CHARACTERS)) for label in labels]
    heights = [0.07 + 0.115 * (1 + label.count("\n")) for label in labels]  # in inches
    places = [sum(heights[:number]) + height / 2 for number, height in enumerate(heights)]
    figure = new_figure(COLUMN_WIDTH_IN, 0.5 + 0.12 * axis_label.count("\n") + sum(heights))
    axes = figure.subplots()
    for place, (value, low, high), style in zip(places, values, styles, strict=True):
        axes.plot(value, place, **style)
        if low is not None and high is not None:
            axes.plot([low, high], [place, place], color=style["color"])
    axes.set_yticks(places, labels, linespacing=1)
    axes.set(xlabel=plain(axis_label), ylim=(sum(heights), 0))
    axes.grid()
    return figure


@in_paper_style
def draw_best_schemes(contests: Sequence[Contest], names: Names) -> Figure:
    """A cell for each contest, with the markers of the best schemes and the highest AP@0.7."""
    powers = sorted({contest.conditions.power_dbm or 0 for contest in contests})
    lines = sorted({_line_of(contest) for contest in contests})
    figure = new_figure(COLUMN_WIDTH_IN, 0.6 + 0.42 * len(lines))
    axes = figure.subplots()
    keys: dict[str, Artist] = {}
    models = list(dict.fromkeys(row.get("checkpoint") for c in contests for row in c.best))
    unnamed = ("power_dbm", "max_agents", "deadline_ms", "variant")
    for contest in contests:
        x, y = powers.index(contest.conditions.power_dbm or 0), lines.index(_line_of(contest))
        best = {names.row(row | {"name": ""}, unnamed): row for row in contest.best}
        step = min(0.9 / len(best), 0.035 * len(powers))
        for number, (label, row) in enumerate(best.items()):
            style = variation_style(models.index(row.get("checkpoint")))
            style.update(scheme_style(row["scheme"]), linestyle="")
            axes.plot(x + step * (number - (len(best) - 1) / 2), y + 0.17, **style)
            keys[label] = Line2D([], [], **style)
        axes.text(x, y - 0.2, f"{contest.leader['ap_0.7']:.3f}", ha="center", va="center")
    axes.set_xticks(range(len(powers)), [f"{p:g}".replace("-", "\N{MINUS SIGN}") for p in powers])
    axes.set_yticks(range(len(lines)), [f"{n:.3g}" + f", {ms:g} ms" * bool(ms) for n, ms in lines])
    for axis, count in ((axes.xaxis, len(powers)), (axes.yaxis, len(lines))):
        axis.set_ticks([edge - 0.5 for edge in range(count + 1)], minor=True)
    axes.grid(which="minor")
    axes.tick_params(which="both", length=0)
    axes.set(xlim=(-0.5, len(powers) - 0.5), ylim=(-0.5, len(lines) - 0.5))
    axes.set(xlabel=AXIS_LABELS["power_dbm"], ylabel="Helpers")
    add_legend(figure, keys)
    return figure


def _line_of(contest: Contest) -> tuple[float, float]:
    return contest.conditions.helpers or 0, contest.conditions.deadline_ms or 0
