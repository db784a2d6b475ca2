"""Chooses and saves the figures of a run. They have no titles; the report gives each a caption."""

import warnings
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from airfusion_perception.common.errors import InputError
from airfusion_perception.common.files import check_format, read_json
from airfusion_perception.plots.birds_eye import draw_frame
from airfusion_perception.plots.block import draw_block
from airfusion_perception.plots.comparison import (
    draw_ap_against_cost,
    draw_aps,
    draw_best_schemes,
    draw_leads,
    with_most_agents,
)
from airfusion_perception.plots.curves import draw_lines, draw_precision_recall, draw_table
from airfusion_perception.plots.names import Names, condition_words, has_radio, is_run
from airfusion_perception.plots.stored import NEWEST_FORMAT, StoredRun
from airfusion_perception.plots.style import MAX_VARIATIONS, save
from airfusion_perception.plots.tables import distinct_rows, enumeration_table
from airfusion_perception.plots.text import Row
from airfusion_perception.plots.verdicts import find_contests

Figures = Iterator[tuple[str, Figure, str]]  # the file's stem, the figure, and its caption
_COSTS = {
    "ap_against_airtime": ("total_ms", "the total time of a frame"),
    "ap_against_channel_uses": ("channel_uses", "the subcarriers times the symbols of the data"),
    "ap_against_payload": ("log2_payload_bytes", "the bytes that the digital schemes deliver"),
}
_MAX_LISTED_ROWS = 150


def draw_figures(run: StoredRun) -> dict[Path, str]:
    """Write each figure to `figures/` as PDF and as PNG. Returns the caption of each PNG."""
    captions = {}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a folder's name in another script
        for source in (_table_figures, _frame_figures):
            for name, figure, caption in source(run):
                path = save(figure, run.folder / "figures" / f"{name}.png")
                figure.set_layout_engine("none")  # keeps the layout, and saves its time
                save(figure, path.with_suffix(".pdf"))
                captions[path] = caption
    return captions


def _frame_figures(run: StoredRun) -> Figures:
    if (run.folder / "curves.json").exists():
        precision = read_json(run.folder / "curves.json", NEWEST_FORMAT)["precision"]
        yield "precision_recall", draw_precision_recall(precision), "Precision against recall."
    with_block = None
    for path in sorted((run.folder / "frames").glob("frame_*.npz")):
        try:
            with path.open("rb") as stream, np.load(stream) as stored:
                frame = dict(stored)
        except (ValueError, EOFError, zipfile.BadZipFile) as error:
            raise InputError(f"{path} is damaged ({error}). Remove it to draw the rest.") from None
        check_format(path, int(frame.get("format", 0)), NEWEST_FORMAT)
        yield path.stem, draw_frame(frame, run.names), f"{frame['title']}."
        with_block = with_block or (frame if "block_sparsity" in frame else None)
    if with_block:
        caption = (
            "One block of the pairing: who sends which voxel, the channel gains with the "
            "subcarriers in use as dots, the pairing, and each agent's load. The highest load sets "
            "the SNR."
        )
        yield "block", draw_block(with_block, run.names), caption


def _table_figures(run: StoredRun) -> Figures:
    if "results" in run.tables:
        rows = [row for row in distinct_rows(run, "results") if row["ap_0.7"] is not None]
        if rows:
            yield from (_comparison_figures if is_run(rows[0]) else _sweep_figures)(run, rows)
    if "table1" in run.tables:
        yield from _synthetic_figures(run.tables, run.names)
    if "against_power" in run.tables:
        yield from _perception_figures(run)


def _comparison_figures(run: StoredRun, rows: list[Row]) -> Figures:
    for contest in find_contests(run.tables):
        caption = "The run with the highest AP minus each other run, with paired 95 % intervals."
        yield "differences", draw_leads(contest, run.names), caption
    yield "ap_by_run", draw_aps(rows, run.names), "Each run's AP with its own 95 % interval."


def _sweep_figures(run: StoredRun, rows: list[Row]) -> Figures:
    names, usual = run.names, [row for row in rows if not condition_words(row)]
    for name, (cost, meaning) in _COSTS.items():
        if usual and (figure := draw_ap_against_cost(usual, cost, names)):
            yield name, figure, f"AP against {meaning}. Each line joins a scheme's best rows."
    contests = [c for c in find_contests(run.tables) if c.decided and not c.conditions.words]
    if len(contests) > 1 and len({r["scheme"] for r in run.tables["results"]}) > 1:
        caption = "The highest AP@0.7, and the scheme that has it. Several markers mean a tie."
        yield "best_scheme", draw_best_schemes(contests, names), caption
    with_radio = [row for row in rows if has_radio(row)]
    details = [names.details(row, ["power_dbm"]) for row in with_radio]
    lines = {(row["scheme"], text) for row, text in zip(with_radio, details, strict=True)}
    few = len(set(details)) <= MAX_VARIATIONS
    varied = any(row["variant"] or row.get("checkpoint") for row in rows)
    if len(lines) == len(with_radio) and (varied or not few):  # each line would have one point
        caption = "Each row's AP with its own 95 % interval."
        yield "ap_by_variant", draw_aps(rows[:_MAX_LISTED_ROWS], names), caption
    elif few:
        figure = draw_lines({"": rows}, "power_dbm", "ap_0.7", names)
        yield "ap_against_power", figure, "AP against power. Bars show the deviation over seeds."
    elif usual:
        along, panel = ("max_agents", "deadline_ms", "variant"), {"": with_most_agents(usual)}
        figure = draw_lines(panel, "power_dbm", "ap_0.7", names, along, _best_at_each_power)
        yield "ap_against_power", figure, "AP against power, with each scheme at its best."


def _best_at_each_power(rows: Sequence[Row]) -> list[Row]:
    return list({row["power_dbm"]: row for row in sorted(rows, key=lambda r: r["ap_0.7"])}.values())


def _synthetic_figures(tables: dict[str, list[Row]], names: Names) -> Figures:
    for name, x, caption in (
        ("synthetic_power", "power_dbm", "The synthetic set, with K = 4."),
        ("synthetic_heterogeneity", "entropy_bits", "The synthetic set, with K = 4 at 10 dBm."),
    ):
        yield name, draw_lines({"": tables[name]}, x, "aircomp_mse", names), caption
    table = enumeration_table(tables["table1"])
    yield "table1", draw_table(table), f"{table.title}."


def _perception_figures(run: StoredRun) -> Figures:
    against_power = distinct_rows(run, "against_power")
    for agents in sorted({row["max_agents"] for row in against_power}):
        panel = {"": [row for row in against_power if row["max_agents"] == agents]}
        for name, y in (("error", "aircomp_mse"), ("ap", "ap_0.7")):
            figure = draw_lines(panel, "power_dbm", y, run.names, ["max_agents"])
            yield f"{name}_k{agents}", figure, f"With at most {agents} agents."
    panel, along = {"": run.tables["latency"]}, ("max_agents", "variant")
    figure = draw_lines(panel, "airtime_ms", "ap_0.7", run.names, along)
    yield "latency", figure, "The digital schemes have 2 to 5 bits, from left to right."
