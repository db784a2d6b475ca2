"""Progress on stderr: a bar on a terminal, and an occasional plain line in a log file."""

import sys
from collections.abc import Iterable
from typing import Any, TypeVar

from tqdm import tqdm

T = TypeVar("T")
LINE_EVERY_S = 30.0


class _LogProgress(tqdm):
    """Prints a line every `LINE_EVERY_S` seconds, and nothing for work that ends sooner."""

    def display(self, msg: str | None = None, pos: int | None = None) -> None:
        if msg != "":
            print(self, file=sys.stderr, flush=True)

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
    options |= {"mininterval": LINE_EVERY_S, "delay": LINE_EVERY_S, "miniters": 1}
    return _LogProgress(items, what, total, bar_format=line, **options)
