"""Results as text, for the terminal and the report alike."""

from collections.abc import Sequence
from typing import Any

Row = dict[str, Any]


def interval_note(scenarios: int, given: bool) -> str:
    if given:
        return f"In brackets: 95 % intervals, from resampling the {scenarios} scenarios."
    return (
        f"No interval: {scenarios} scenario(s) with true boxes are too few to resample, "
        "and frames of one are not independent."
    )


def with_intervals(rows: Sequence[Row]) -> list[Row]:
    """The rows with each AP that has a `_low` and a `_high` as text, followed by those."""
    shown = [dict(row) for row in rows]
    for name in {n[:-4] for row in rows for n in row if n.endswith("_low") and row[n] is not None}:
        for row in shown:
            ends = [row.get(f"{name}_{end}") for end in ("low", "high")]
            interval = "" if None in ends else f" [{ends[0]:.3f}, {ends[1]:.3f}]"
            row[name] = format_value(name, row[name]) + interval
    return shown


def format_value(column: str, value: Any) -> str:
    if value is None:
        return "-"
    if not isinstance(value, float):
        return str(value)
    if column.startswith("ap"):
        return f"{value:.3f}"
    return f"{value:.0f}" if 1000 <= value < 1e6 else f"{value:.3g}"
