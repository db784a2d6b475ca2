"""Writes the result files of `eval`, `sweep`, `reproduce` and `compare`."""

import csv
import io
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from airfusion_perception.common.files import replacing, write_json, write_text
from airfusion_perception.data.index import FrameKey
from airfusion_perception.evaluation.metrics.matches_file import (
    MATCHES_FILE,
    FrameMatches,
    write_matches,
)
from airfusion_perception.evaluation.results.rows import DIFFERENCE_COLUMNS, Row
from airfusion_perception.evaluation.running.runner import Run, Totals

FORMAT = 1
EVAL_FILES = ("metrics.json", "detections.jsonl", MATCHES_FILE, "curves.json", "timing.json")


def write_eval_files(run: Run, totals: Totals, warnings: list[str]) -> None:
    """Write the `EVAL_FILES` of a run with one operating point."""
    with replacing(run.folder / "detections.jsonl") as scratch, scratch.open("w") as stream:
        for entry in run.entries():
            if "detections" in entry:
                line = {"format": FORMAT, **entry["detections"]}
                print(json.dumps(line, allow_nan=False), file=stream)
    scored = (entry for entry in run.entries() if entry["records"])
    write_matches(
        run.folder, (FrameMatches(FrameKey(*e["key"]), e["truth"], e["records"][0]) for e in scored)
    )
    (tally,) = totals.tallies
    write_json(run.folder / "curves.json", {"format": FORMAT, "precision": tally.matches.curves()})
    metrics = {
        "format": FORMAT,
        **tally.metrics(),
        **tally.matches.metrics_by_distance(),
        **_skipped(totals),
        "dataset_protocol": totals.protocol,
        "ideal_link": run.points[0].radio.idealised,
        "warnings": warnings + totals.warnings,
    }
    write_json(run.folder / "metrics.json", metrics)
    # Times have a file of their own, so that two runs give the same metrics.json byte for byte.
    solver_ms = tally.solver_ms / max(tally.frames, 1)
    write_json(run.folder / "timing.json", {"format": FORMAT, "solver_ms": solver_ms})


def table_files(tables: Sequence[str]) -> tuple[str, ...]:
    """The files that `write_tables` writes for tables of these names."""
    return "results.json", *(f"{name}.csv" for name in tables)


def write_tables(
    folder: Path, tables: dict[str, list[Row]], totals: Totals | None, warnings: list[str]
) -> None:
    """Write each table as CSV, and all of them to results.json, from which the report is drawn."""
    for name, rows in tables.items():
        text = io.StringIO()
        columns = list(rows[0]) if rows else DIFFERENCE_COLUMNS  # no other table can be empty
        writer = csv.DictWriter(text, columns, lineterminator="\n")
        writer.writeheader()
        writer.writerows({column: _as_text(value) for column, value in row.items()} for row in rows)
        write_text(folder / f"{name}.csv", text.getvalue())
    write_json(
        folder / "results.json",
        {
            "format": FORMAT,
            "tables": tables,
            "warnings": warnings + (totals.warnings if totals else []),
            **(_skipped(totals) if totals else {}),
        },
    )


def _skipped(totals: Totals) -> Row:
    return {"frames_skipped": totals.frames_skipped, "skipped": totals.skipped}


def _as_text(value: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    risky = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if risky else value
