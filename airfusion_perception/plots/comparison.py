"""Schemes against each other at equal power: AP against total time, and who is best where."""

import shlex
from collections import defaultdict
from collections.abc import Sequence

from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from airfusion_perception.plots.curves import LABELS, draw_level, finish_axes, label_of
from airfusion_perception.plots.style import GREY, ORANGE, SKY, new_figure, plain, scheme_styles
from airfusion_perception.plots.text import Row

LEVEL_AP = 0.005  # schemes that are this close count as equally good
_OVER_THE_AIR = "over the air"
_FILLS = {_OVER_THE_AIR: SKY, "digital": ORANGE}


def comparable(rows: Sequence[Row]) -> list[Row]:
    """The rows with the run's own channel and data: their variants only tune a scheme."""

    def only_tunes(variant: str) -> bool:
        names = (
            word.lstrip("+").partition("=")[0].partition(".")[0] for word in shlex.split(variant)
        )
        return all(name in ("scheme", "power_dbm", "link") for name in names)

    return [row for row in rows if row["ap_0.7"] is not None and only_tunes(row["variant"])]


def frontier(rows: Sequence[Row]) -> list[Row]:
    """The rows than which no other is both quicker and better, the quickest first."""
    best: list[Row] = []
    for row in sorted(rows, key=lambda row: (row["total_ms"], -row["ap_0.7"])):
        if row["total_ms"] and (not best or row["ap_0.7"] > best[-1]["ap_0.7"]):
            best.append(row)
    return best


def draw_ap_against_time(rows: Sequence[Row]) -> Figure:
    """A panel for the highest and the lowest power, with each scheme at its best settings."""
    agents = max(row["max_agents"] for row in rows)
    rows = [row for row in rows if row["max_agents"] == agents]
    with_radio = [row for row in rows if row["family"] != "no radio"] or rows
    powers = sorted({f(row["power_dbm"] for row in with_radio) for f in (min, max)}, reverse=True)
    styles = scheme_styles(label_of(row) for row in rows)
    figure = new_figure(1.4 + 5 * len(powers), 4.4 + 0.08 * len(styles))
    panels = figure.subplots(1, len(powers), sharey=True, squeeze=False)[0]
    for axes, power_dbm in zip(panels, powers, strict=True):
        lines, silent = defaultdict(list), []
        for row in rows:
            if row["power_dbm"] == power_dbm or row["family"] == "no radio":
                lines[label_of(row)].append(row)
        for label, line in lines.items():
            if line[0]["family"] == "no radio":
                draw_level(axes, max(row["ap_0.7"] for row in line), label, styles[label])
            elif best := frontier(line):
                times, aps = ([row[name] for row in best] for name in ("total_ms", "ap_0.7"))
                axes.plot(times, aps, label=plain(label), **styles[label])
            else:
                silent.append(label)
        if silent:
            note = plain(f"Sends nothing: {', '.join(silent)}")
            axes.text(0.02, 0.5, note, transform=axes.transAxes, fontsize=8, wrap=True)
        axes.set(title=f"At {power_dbm:g} dBm, with at most {agents} agents")
        if any(row["total_ms"] for line in lines.values() for row in line):
            axes.set_xscale("log")
    for axes in panels:
        finish_axes(axes, "total_ms", "ap_0.7")
        axes.label_outer()
    keys = {
        label: handle
        for axes in panels
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(
        keys.values(), keys, loc="outside lower center", ncols=2 * len(powers), frameon=False
    )
    return figure


def winners(rows: Sequence[Row]) -> dict[tuple[float, int], tuple[Row, Row | None]]:
    """For each power and number of agents, the best row and the best over the air.

    The best has the highest AP. Of rows within `LEVEL_AP` of that, it is the quickest. Rows on
    an ideal link take part only if there are no others. Empty unless there are rival schemes.
    """
    rivals = [row for row in rows if row["family"] in _FILLS]
    rivals = [row for row in rivals if not row["ideal_link"]] or rivals
    cells = defaultdict(list)
    for row in rivals:
        cells[row["power_dbm"], row["max_agents"]].append(row)

    def best(rows: list[Row]) -> Row:
        top = max(row["ap_0.7"] for row in rows)
        level = (row for row in rows if row["ap_0.7"] >= top - LEVEL_AP)
        return min(level, key=lambda row: row["total_ms"])

    return {
        cell: (best(rows), best(air) if air else None)
        for cell, rows in sorted(cells.items())
        for air in [[row for row in rows if row["family"] == _OVER_THE_AIR]]
        if cell[1] > 1 and len({row["scheme"] for row in rows}) > 1
    }


def draw_best_scheme(rows: Sequence[Row]) -> Figure:
    """A cell for each power and number of helpers, with the winner's AP and total time."""
    cells = winners(rows)
    powers, agents = (sorted({cell[axis] for cell in cells}) for axis in (0, 1))
    figure = new_figure(max(1.2 + 1.45 * len(powers), 6.4), 1.7 + 0.95 * len(agents))
    axes = figure.subplots()
    for (power_dbm, count), (best, air) in cells.items():
        x, y = powers.index(power_dbm), agents.index(count)
        fill = _FILLS[best["family"]] if best["total_ms"] else GREY
        axes.add_patch(Rectangle((x - 0.5, y - 0.5), 1, 1, fc=fill, ec="white", lw=2, alpha=0.55))
        lines = [best["scheme"] if best["total_ms"] else "nothing is sent", _figures(best)]
        lines += [f"(air: {_figures(air)})"] if air and air is not best else []
        axes.text(x, y, plain("\n".join(lines)), ha="center", va="center", fontsize=8)
    axes.set_xticks(range(len(powers)), [f"{power:g}" for power in powers])
    axes.set_yticks(range(len(agents)), [str(count - 1) for count in agents])
    ideal = " (ideal link)" if any(best["ideal_link"] for best, _ in cells.values()) else ""
    axes.set(
        xlim=(-0.5, len(powers) - 0.5),
        ylim=(-0.5, len(agents) - 0.5),
        xlabel=LABELS["power_dbm"],
        ylabel="Helpers, at most",
    )
    axes.set_title(
        f"The best scheme{ideal}: blue over the air, orange digital\n"
        f"The highest AP@0.7, and within {LEVEL_AP} of it the shortest total time",
        fontsize=10,
    )
    return figure


def verdict(rows: Sequence[Row]) -> str:
    """Where over-the-air fusion loses to a digital scheme, in words. Empty without both."""
    cells = {cell: pair for cell, pair in winners(rows).items() if pair[1] and pair[0]["total_ms"]}
    if not cells or all(row["family"] != "digital" for row in rows):
        return ""
    lost: dict[str, dict[float, list[str]]] = defaultdict(lambda: defaultdict(list))
    for (power_dbm, agents), (best, _) in cells.items():
        if best["family"] != _OVER_THE_AIR:
            lost[best["scheme"]][power_dbm].append(str(agents - 1))
    wins = sum(best["family"] == _OVER_THE_AIR for best, _ in cells.values())
    sentences = [f"Over-the-air fusion is best in {wins} of {len(cells)} cases."]
    for scheme, powers in lost.items():
        places = (f"{power:g} dBm (helpers: {', '.join(n)})" for power, n in powers.items())
        sentences.append(f"It loses to {scheme} at {' and '.join(places)}.")
    return " ".join(sentences)


def _figures(row: Row) -> str:
    return f"{row['ap_0.7']:.3f}, {row['total_ms']:.2g} ms"
