"""Keeps the memory of a long run from growing."""

import ctypes
import sys
import time
from contextlib import suppress

_EVERY_S = 1.0  # the pages have to be mapped again afterwards, which takes time
_last = time.monotonic()


def release_free_memory() -> None:
    """Return the heap's free pages to the system, at most once a second.

    Every frame has tensors of new sizes, which fragment glibc's heap.
    """
    global _last
    if sys.platform == "linux" and time.monotonic() - _last >= _EVERY_S:
        with suppress(AttributeError):  # another C library
            ctypes.CDLL(None).malloc_trim(0)
        _last = time.monotonic()
