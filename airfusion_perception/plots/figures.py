"""Every picture of a run, drawn from the files in its folder."""

import warnings
import zipfile
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from airfusion_perception.common.errors import InputError
from airfusion_perception.common.files import check_format, read_json
from airfusion_perception.plots.birds_eye import draw_frame
from airfusion_perception.plots.block import draw_block
from airfusion_perception.plots.curves import (
    Row,
    draw_lines,
    draw_precision_recall,
    draw_table,
    draw_variants,
)
from airfusion_perception.plots.style import save

NEWEST_FORMAT = 1
Named = Iterator[tuple[str, Figure]]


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
    tables = read_json(folder / "results.json", NEWEST_FORMAT)["tables"]
    if "results" in tables:
        yield from _sweep_figures(tables["results"])
    if "table1" in tables:
        yield from _synthetic_figures(tables)
    if "against_power" in tables:
        yield from _perception_figures(tables["against_power"], tables["latency"])


def _sweep_figures(rows: list[Row]) -> Named:
    line = ("scheme", "max_agents", "variant")
    powers = Counter(tuple(row[name] for name in line) for row in rows)
    swept = [row for row in rows if powers[tuple(row[name] for name in line)] > 1]
    if not swept and any(row["variant"] for row in rows):
        yield "ap_by_variant", draw_variants(rows)
    else:
        yield "ap_against_power", draw_lines(rows, "power_dbm", "ap_0.7", line)
    top = max(row["power_dbm"] for row in rows)
    timed = [
        row | {"link_ms": row["airtime_ms"] + row["control_ms"]}
        for row in rows
        if row["power_dbm"] == top
    ]
    yield (
        "ap_against_airtime",
        draw_lines(timed, "link_ms", "ap_0.7", ("scheme", "max_agents"), f"At {top:g} dBm"),
    )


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
            ("scheme", "power_dbm"),
            "Digital: 2 to 5 bits, left to right",
        ),
    )
