"""Tables for the terminal."""

from collections.abc import Sequence
from typing import Any

from airfusion_perception.plots.report import format_value


def print_rows(rows: Sequence[dict[str, Any]], columns: Sequence[str]) -> None:
    """Text to the left and numbers to the right. A column with nothing in it is left out."""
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
