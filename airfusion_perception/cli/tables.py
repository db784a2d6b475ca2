"""Tables for the terminal."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from airfusion_perception.evaluation.evaluator import OperatingPoint
from airfusion_perception.plots.text import format_value, interval_note, with_intervals

_FILES_LISTED = 5


def print_rows(rows: Sequence[dict[str, Any]], columns: Sequence[str]) -> None:
    """Text to the left and numbers to the right. A column with nothing in it is left out."""
    rows = with_intervals(rows)
    shown = [name for name in columns if any(row[name] not in ("", None) for row in rows)]
    cells = [shown, *([format_value(name, row[name]) for name in shown] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    sides = ["<" if isinstance(rows[0][name], str) else ">" for name in shown]
    for line in cells:
        print(
            "  ".join(
                f"{cell:{side}{width}}"
                for cell, side, width in zip(line, sides, widths, strict=True)
            ).rstrip()
        )
    if "ap_0.7" in shown and "scenarios" in rows[0]:
        print(interval_note(rows[0]["scenarios"], rows[0]["ap_0.7_low"] is not None))


def print_aps(root: str | None, metrics: dict[str, Any]) -> None:
    """What was scored, and each kind of AP with its interval. Simulated scenes have no `root`."""
    boxes = f"{metrics['boxes']} boxes ({metrics['boxes_out_of_range']} more out of range)"
    print(f"{root or 'simulated scenes'}: {metrics['frames']} frames, {boxes}\n")
    tables = {
        "global sort": (metrics["ap"], metrics["ap_interval"]),
        "frame by frame (OPV2V)": (metrics["ap_opv2v"], metrics["ap_opv2v_interval"]),
    }
    for band, table in metrics["ap_by_distance"].items():
        tables[f"{band} m"] = table, metrics["ap_by_distance_interval"][band]
    rows = []
    for name, (table, intervals) in tables.items():
        rows.append({"": name} | {f"ap@{iou}": ap for iou, ap in table.items()})
        for iou, (low, high) in (intervals or {}).items():
            rows[-1] |= {f"ap@{iou}_low": low, f"ap@{iou}_high": high}
    print_rows(rows, ["", *(f"ap@{iou}" for iou in metrics["ap"])])
    print(interval_note(metrics["scenarios"], metrics["ap_interval"] is not None), end="\n\n")


def print_skipped(skipped: Sequence[dict[str, str]], frames: int) -> None:
    if skipped:
        print(f"Skipped {len(skipped)} file(s) and {frames} whole frame(s):")
        for item in skipped[:_FILES_LISTED]:
            print(f"  {item['path']}: {item['reason']}")
        if len(skipped) > _FILES_LISTED:
            print("  The result files list the rest.")


def print_idealised(points: Sequence[OperatingPoint]) -> None:
    """Say so under a table if its link has what no radio has."""
    gifts = {p.radio.idealised for p in points if p.radio.protocol.family != "no radio"}
    for gift in sorted(gifts - {""}):
        print(f"{'Some rows have' if len(gifts) > 1 else 'This is'} an ideal link, with {gift}.")


def print_folder(folder: Path) -> None:
    print(f"Results are in {folder}")
