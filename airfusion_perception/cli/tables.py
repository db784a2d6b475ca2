"""Tables for the terminal."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from airfusion_perception.evaluation.inference.evaluator import OperatingPoint
from airfusion_perception.plots.stored import names_of
from airfusion_perception.plots.text import Row, ap_rows, filled_columns, format_cell, interval_note
from airfusion_perception.plots.verdicts import find_contests

_FILES_LISTED = 5
_VERDICTS_LISTED = 6


def print_rows(rows: Sequence[Row], columns: Sequence[str]) -> None:
    """Print text flush left and numbers flush right. A column with nothing in it is left out."""
    shown = filled_columns(rows, columns)
    cells = [shown, *([format_cell(row, name) for name in shown] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    sides = ["<" if isinstance(rows[0].get(name), str) else ">" for name in shown]
    for line in cells:
        aligned = zip(line, sides, widths, strict=True)
        print("  ".join(f"{cell:{side}{width}}" for cell, side, width in aligned).rstrip())
    if "ap_0.7" in shown and "scenarios" in rows[0]:
        print(interval_note(rows[0]["scenarios"], rows[0]["ap_0.7_low"] is not None))


def print_aps(root: str | None, metrics: dict[str, Any]) -> None:
    """What was scored, and each kind of AP with its interval. Simulated scenes have no `root`."""
    boxes = f"{metrics['boxes']} boxes ({metrics['boxes_out_of_range']} more out of range)"
    print(f"{root or 'simulated scenes'}: {metrics['frames']} frames, {boxes}")
    print(f"Scoring rule: {metrics['dataset_protocol']}\n")
    rows = [row | {"": row["kind"]} for row in ap_rows(metrics)]
    print_rows(rows, ["", *(f"ap@{iou}" for iou in metrics["ap"])])
    print(interval_note(metrics["scenarios"], metrics["ap_interval"] is not None), end="\n\n")


def print_verdicts(tables: Mapping[str, list[Row]], labels: Mapping[str, str]) -> None:
    """Print the first verdicts of the report, with the schemes named as in the printed table."""
    schemes = {row["scheme"]: row["scheme"] for row in tables["results"] if row["scheme"]}
    contests, names = find_contests(tables), names_of(tables, schemes | dict(labels))
    for contest in contests[:_VERDICTS_LISTED]:
        print(f"\n{contest.sentence(names)}")
    if len(contests) > _VERDICTS_LISTED:
        print(f"\nreport.html has {len(contests) - _VERDICTS_LISTED} more verdicts.")
    print()


def print_skipped(skipped: Sequence[dict[str, str]], frames: int) -> None:
    if skipped:
        print(f"Skipped {len(skipped)} file(s) and {frames} whole frame(s):")
        for item in skipped[:_FILES_LISTED]:
            print(f"  {item['path']}: {item['reason']}")
        if len(skipped) > _FILES_LISTED:
            print("  The result files list the rest.")


def print_idealised(points: Sequence[OperatingPoint]) -> None:
    """Note under a table which idealisations its link has."""
    kinds = {p.radio.idealised for p in points if p.radio.protocol.family != "no radio"}
    for kind in sorted(kinds - {""}):
        print(f"{'Some rows have' if len(kinds) > 1 else 'This is'} an ideal link, with {kind}.")


def print_folder(folder: Path) -> None:
    print(f"Results are in {folder}")
