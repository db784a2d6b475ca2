"""Numbers and intervals as text, for the terminal, the report and LaTeX alike."""

from collections.abc import Sequence
from typing import Any

Row = dict[str, Any]


def interval_note(scenarios: int, given: bool) -> str:
    """The sentence under a table that says what its intervals are, or why it has none."""
    if given:
        return f"In brackets: 95 % intervals, from resampling the {scenarios} scenarios."
    return (
        f"No interval: {scenarios} scenario(s) with true boxes are too few to resample, "
        "and frames of one are not independent."
    )


def ap_rows(metrics: dict[str, Any]) -> list[Row]:
    """A row for each kind of AP in metrics.json, with `kind`, `ap@0.7`, `ap@0.7_low` and so on."""
    kinds = {"ap": "global sort", "ap_opv2v": "frame by frame (OPV2V)", "ap_3d": "3D IoU"}
    tables = {
        kind: (metrics[name], metrics.get(f"{name}_interval"))
        for name, kind in kinds.items()
        if name in metrics
    }
    for band, table in metrics["ap_by_distance"].items():
        tables[f"{band} m"] = table, metrics.get("ap_by_distance_interval", {}).get(band)
    rows = []
    for kind, (table, intervals) in tables.items():
        rows.append({"kind": kind} | {f"ap@{iou}": ap for iou, ap in table.items()})
        for iou, (low, high) in (intervals or {}).items():
            rows[-1] |= {f"ap@{iou}_low": low, f"ap@{iou}_high": high}
    return rows


def format_cell(row: Row, column: str) -> str:
    """A row's value, followed by its interval if the row has `<column>_low` and `<column>_high`."""
    low, high = row.get(f"{column}_low"), row.get(f"{column}_high")
    interval = "" if low is None or high is None else f" [{low:.3f}, {high:.3f}]"
    return _format_value(column, row.get(column)) + interval


def format_difference(row: Row) -> str:
    """A row of differences.csv as `+0.012 [-0.003, +0.027]`."""
    difference, low, high = (_format_value(n, row[n]) for n in ("difference", "low", "high"))
    return difference if row["low"] is None else f"{difference} [{low}, {high}]"


def filled_columns(rows: Sequence[Row], columns: Sequence[str]) -> list[str]:
    """The columns in which at least one row has a value."""
    return [name for name in columns if any(row.get(name) not in ("", None) for row in rows)]


def _format_value(column: str, value: Any) -> str:
    if value is None:
        return "-"
    if not isinstance(value, float):
        return str(value)
    if column in ("difference", "low", "high"):
        return f"{value:+.3f}" if abs(value) >= 0.0005 or not value else f"{value:+.1g}"
    if column.startswith("ap"):
        return f"{value:.3f}"
    return f"{value:.0f}" if 1000 <= value < 1e6 else f"{value:.3g}"
