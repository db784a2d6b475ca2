"""Progress on stderr: a bar on a terminal, and an occasional plain line in a log file."""

import sys
import time
from collections.abc import Iterable
from typing import Any, TypeVar

from tqdm import tqdm

T = TypeVar("T")
FIRST_LINE_S = 5.0
LINE_EVERY_S = 30.0


class _LogProgress(tqdm):
    """Prints a line after `FIRST_LINE_S` seconds, and then one every `LINE_EVERY_S` seconds."""

    _next_line = 0.0

    def display(self, msg: str | None = None, pos: int | None = None) -> None:
        if msg != "" and time.monotonic() >= self._next_line:
            print(self, file=sys.stderr, flush=True)
            self._next_line = time.monotonic() + LINE_EVERY_S

    def close(self) -> None:
        self.disable = True


def progress(
    items: Iterable[T], what: str, total: int, unit: str, done: int = 0, shown: bool = True
) -> "tqdm[T]":
    """Iterate over `items` and show progress. An earlier run finished `done` of the `total`."""
    options: dict[str, Any] = {"initial": done, "unit": unit, "disable": not shown}
    if sys.stderr.isatty() or "ipykernel" in sys.modules:
        return tqdm(items, what, total, **options)
    line = "{desc}: {n} of {total} after {elapsed}, {remaining} to go{postfix}"
    options |= {"mininterval": FIRST_LINE_S, "delay": FIRST_LINE_S, "miniters": 1}
    return _LogProgress(items, what, total, bar_format=line, **options)
