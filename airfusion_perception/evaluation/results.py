"""The result files of `eval` and `sweep`. docs/files.md describes them."""

import csv
import io
import json
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from airfusion_perception.common.files import replacing, write_json, write_text
from airfusion_perception.evaluation.points import Point
from airfusion_perception.evaluation.runner import Run, Totals

FORMAT = 1
Row = dict[str, Any]


def write_metrics(run: Run, totals: Totals) -> Row:
    """metrics.json, detections.jsonl and curves.json of a run with one point."""
    with replacing(run.folder / "detections.jsonl") as scratch, scratch.open("w") as stream:
        for entry in run.entries():
            if "detections" in entry:
                print(
                    json.dumps({"format": FORMAT, **entry["detections"]}, allow_nan=False),
                    file=stream,
                )
    write_json(
        run.folder / "curves.json", {"format": FORMAT, "precision": totals.tallies[0].curves()}
    )
    metrics = {"format": FORMAT, **totals.tallies[0].metrics(), **_skipped(totals)}
    write_json(run.folder / "metrics.json", metrics)
    return metrics


def sweep_rows(points: Sequence[Point], totals: Totals) -> list[Row]:
    """A row for each point, with the mean and the standard deviation over its seeds."""
    groups = defaultdict(list)
    for point, tally in zip(points, totals.tallies, strict=True):
        metrics = tally.metrics()
        flat = {
            f"{name}_{iou}": ap for name in ("ap", "ap_opv2v") for iou, ap in metrics[name].items()
        }
        flat |= {name: value for name, value in metrics.items() if not isinstance(value, dict)}
        groups[point.radio.scheme, point.radio.power_dbm, point.max_agents, point.variant].append(
            flat
        )
    rows = []
    for (scheme, power_dbm, max_agents, variant), seeds in groups.items():
        row: Row = {
            "scheme": scheme,
            "power_dbm": power_dbm,
            "max_agents": max_agents,
            "variant": variant,
            "seeds": len(seeds),
        }
        for name in seeds[0]:
            values = [seed[name] for seed in seeds if seed[name] is not None]
            same = len(set(values)) == 1
            row[name] = (values[0] if same else float(np.mean(values))) if values else None
            if name.startswith("ap_") or name in (
                "snr_db",
                "aircomp_mse",
                "airtime_ms",
                "control_ms",
            ):
                row[f"{name}_std"] = (
                    (0.0 if same else float(np.std(values, ddof=1))) if values else None
                )
        rows.append(row)
    return rows


def write_tables(folder: Path, tables: dict[str, list[Row]], totals: Totals | None) -> None:
    """Each table as CSV, and all of them in results.json, which the report is drawn from."""
    for name, rows in tables.items():
        text = io.StringIO()
        writer = csv.DictWriter(text, list(rows[0]), lineterminator="\n")
        writer.writeheader()
        writer.writerows({column: _as_text(value) for column, value in row.items()} for row in rows)
        write_text(folder / f"{name}.csv", text.getvalue())
    write_json(
        folder / "results.json",
        {"format": FORMAT, "tables": tables, **(_skipped(totals) if totals else {})},
    )


def _skipped(totals: Totals) -> Row:
    return {"frames_skipped": totals.frames_skipped, "skipped": totals.skipped}


def _as_text(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    risky = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if risky else value
