"""The result files of `eval` and `sweep`. docs/files.md describes them."""

import csv
import io
import json
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from airfusion_perception.common.files import replacing, write_json, write_text
from airfusion_perception.evaluation.evaluator import OperatingPoint
from airfusion_perception.evaluation.runner import Run, Totals

FORMAT = 1
EVAL_FILES = ("metrics.json", "detections.jsonl", "curves.json", "timing.json")
Row = dict[str, Any]
_WITH_SPREAD = ("snr_db", "aircomp_mse", "airtime_ms", "control_ms", "total_ms")


def write_eval_files(run: Run, totals: Totals, warnings: list[str]) -> None:
    """The `EVAL_FILES` of a run with one point."""
    with replacing(run.folder / "detections.jsonl") as scratch, scratch.open("w") as stream:
        for entry in run.entries():
            if "detections" in entry:
                print(
                    json.dumps({"format": FORMAT, **entry["detections"]}, allow_nan=False),
                    file=stream,
                )
    write_json(
        run.folder / "curves.json",
        {"format": FORMAT, "precision": totals.tallies[0].matches.curves()},
    )
    metrics = {"format": FORMAT, **totals.tallies[0].metrics(), **_skipped(totals)}
    metrics |= {"ideal_link": run.points[0].radio.idealised, "warnings": warnings + totals.warnings}
    write_json(run.folder / "metrics.json", metrics)
    # Apart from metrics.json, which two runs give byte for byte
    solver_ms = totals.tallies[0].solver_ms / max(metrics["frames"], 1)
    write_json(run.folder / "timing.json", {"format": FORMAT, "solver_ms": solver_ms})


def sweep_rows(points: Sequence[OperatingPoint], totals: Totals, scored: bool) -> list[Row]:
    """A row for each point, with the mean over its seeds, and the spread if there are several.

    `scored` says whether the model scores its voxels, on which the default deadline depends.
    """
    groups = defaultdict(list)
    for point, tally in zip(points, totals.tallies, strict=True):
        metrics = tally.metrics()
        flat = {
            f"{name}_{iou}": ap for name in ("ap", "ap_opv2v") for iou, ap in metrics[name].items()
        }
        for name, iou in product(("ap", "ap_opv2v"), metrics["ap"]):
            ends = (metrics[f"{name}_interval"] or {}).get(iou, (None, None))
            flat |= dict(zip((f"{name}_{iou}_low", f"{name}_{iou}_high"), ends, strict=True))
        flat |= {
            name: value
            for name, value in metrics.items()
            if not (isinstance(value, dict) or name.endswith("_interval"))
        }
        groups[replace(point, seed=0)].append(flat)
    rows = []
    for point, seeds in groups.items():
        radio, has_radio = point.radio, point.radio.protocol.family != "no radio"
        row: Row = {
            "scheme": radio.scheme,
            "power_dbm": radio.power_dbm,
            "max_agents": point.max_agents,
            "variant": point.variant,
            "seeds": len(seeds),
        }
        for name in seeds[0]:
            values = [seed[name] for seed in seeds if seed[name] is not None]
            same = len(set(values)) == 1
            row[name] = (values[0] if same else float(np.mean(values))) if values else None
            if (name.startswith("ap_") and name[-1].isdigit()) or name in _WITH_SPREAD:
                spread = None if len(values) < 2 else 0.0 if same else float(np.std(values, ddof=1))
                row[f"{name}_std"] = spread
        row["deadline_ms"] = radio.medium_settings(scored).deadline_ms if has_radio else None
        row["family"] = radio.protocol.family
        row["ideal_link"] = radio.idealised
        rows.append(row)
    return rows


def write_tables(
    folder: Path, tables: dict[str, list[Row]], totals: Totals | None, warnings: list[str]
) -> None:
    """Each table as CSV, and all of them in results.json, which the report is drawn from."""
    for name, rows in tables.items():
        text = io.StringIO()
        writer = csv.DictWriter(text, list(rows[0]), lineterminator="\n")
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
    """A spreadsheet would run text that starts like a formula."""
    risky = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if risky else value
