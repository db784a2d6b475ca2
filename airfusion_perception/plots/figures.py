"""Every picture of a run, drawn from the files in its folder."""

import warnings
import zipfile
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from airfusion_perception.common.errors import InputError
from airfusion_perception.common.files import check_format, read_json
from airfusion_perception.plots.birds_eye import draw_frame
from airfusion_perception.plots.block import draw_block
from airfusion_perception.plots.comparison import (
    comparable,
    draw_ap_against_time,
    draw_best_scheme,
    winners,
)
from airfusion_perception.plots.curves import (
    draw_lines,
    draw_precision_recall,
    draw_table,
    draw_variants,
    label_of,
)
from airfusion_perception.plots.style import save
from airfusion_perception.plots.text import Row

NEWEST_FORMAT = 1
Named = Iterator[tuple[str, Figure]]
_MOST_LINES = 24


def read_results(folder: Path) -> dict[str, Any]:
    """results.json. Rows from version 0.1 get the columns that have come since."""
    results = read_json(folder / "results.json", NEWEST_FORMAT)
    for row in (row for rows in results["tables"].values() for row in rows):
        if "control_ms" in row and "family" not in row:
            row["total_ms"] = row["airtime_ms"] + row["control_ms"]
            with_radio = "digital" if row["snr_db"] is None else "over the air"
            row["family"] = with_radio if row["total_ms"] else "no radio"
            row["ideal_link"] = "error-free control" if row["total_ms"] else ""
            row["deadline_ms"] = None
    return results


def draw_figures(folder: Path) -> list[Path]:
    """Write the pictures into `folder/figures`, plots as PDF too. Returns the PNGs."""
    pictures = []
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a folder's name in another script
        for name, figure in _table_figures(folder):
            save(figure, folder / "figures" / f"{name}.pdf")
            pictures.append(save(figure, folder / "figures" / f"{name}.png"))
        pictures += [
            save(figure, folder / "figures" / f"{name}.png")
            for name, figure in _frame_figures(folder)
        ]
    return pictures


def _frame_figures(folder: Path) -> Named:
    if (folder / "curves.json").exists():
        yield (
            "precision_recall",
            draw_precision_recall(read_json(folder / "curves.json", NEWEST_FORMAT)["precision"]),
        )
    with_block = None
    for path in sorted((folder / "frames").glob("frame_*.npz")):
        try:
            with path.open("rb") as stream, np.load(stream) as stored:
                frame = dict(stored)
        except (ValueError, EOFError, zipfile.BadZipFile) as error:
            raise InputError(f"{path} is damaged ({error}). Remove it to draw the rest.") from None
        check_format(path, int(frame.get("format", 0)), NEWEST_FORMAT)
        yield path.stem, draw_frame(frame)
        with_block = with_block or (frame if "block_sparsity" in frame else None)
    if with_block:
        yield "block", draw_block(with_block)


def _table_figures(folder: Path) -> Named:
    if not (folder / "results.json").exists():
        return
    tables = read_results(folder)["tables"]
    if "results" in tables:
        yield from _sweep_figures(tables["results"])
    if "table1" in tables:
        yield from _synthetic_figures(tables)
    if "against_power" in tables:
        yield from _perception_figures(tables["against_power"], tables["latency"])


def _sweep_figures(rows: list[Row]) -> Named:
    if rivals := comparable(rows):
        yield "ap_against_airtime", draw_ap_against_time(rivals)
    if len(winners(rivals)) > 1:
        yield "best_scheme", draw_best_scheme(rivals)
    line = ("max_agents", "deadline_ms", "variant")
    lines = Counter(tuple(row[name] for name in ("scheme", *line)) for row in rows)
    if max(lines.values()) == 1 and any(row["variant"] for row in rows):
        yield "ap_by_variant", draw_variants(rows)
    elif len(lines) <= _MOST_LINES:
        yield "ap_against_power", draw_lines(rows, "power_dbm", "ap_0.7", line)
    elif rivals:
        yield (
            "ap_against_power",
            draw_lines(
                _best_at_each_power(rivals), "power_dbm", "ap_0.7", title="Each scheme at its best"
            ),
        )


def _best_at_each_power(rows: list[Row]) -> list[Row]:
    best: dict[tuple[str, float], Row] = {}
    for row in rows:
        key = label_of(row), row["power_dbm"]
        best[key] = max(best.get(key, row), row, key=lambda r: (r["max_agents"], r["ap_0.7"]))
    return list(best.values())


def _synthetic_figures(tables: dict[str, list[Row]]) -> Named:
    for name, x, title in (
        ("synthetic_power", "power_dbm", "Synthetic set, K = 4"),
        ("synthetic_heterogeneity", "entropy_bits", "Synthetic set, K = 4, 10 dBm"),
    ):
        yield name, draw_lines(tables[name], x, "aircomp_mse", title=title)
    header = ("M", "Median", "95th percentile", "All solutions, mean")
    cells = [
        [
            f"{row['subcarriers']}",
            f"{row['enumerated_median']:.0f}",
            f"{'≥ ' * (row['stopped_share'] > 0.05)}{row['enumerated_p95']:.0f}",
            f"{row['solutions_mean']:.2e}",
        ]
        for row in tables["table1"]
    ]
    yield "table1", draw_table(header, cells, "Solutions that Algorithm 2 enumerates, K = 4")


def _perception_figures(against_power: list[Row], latency: list[Row]) -> Named:
    for agents in sorted({row["max_agents"] for row in against_power}):
        rows = [row for row in against_power if row["max_agents"] == agents]
        for name, y in (("error", "aircomp_mse"), ("ap", "ap_0.7")):
            yield (
                f"{name}_k{agents}",
                draw_lines(rows, "power_dbm", y, title=f"At most {agents} agents"),
            )
    yield (
        "latency",
        draw_lines(
            latency,
            "airtime_ms",
            "ap_0.7",
            ("power_dbm",),
            "Digital: 2 to 5 bits, left to right",
        ),
    )
