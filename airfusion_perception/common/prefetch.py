"""Loading data in background threads while the main thread computes."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")


def prefetch(load: Callable[[T], R], items: Iterable[T], workers: int) -> Iterator[R]:
    """`map(load, items)` in order, with at most `workers + 1` results loaded ahead.

    Threads are sufficient because the parser and the voxeliser release the GIL. Unlike processes,
    they share one cache of parsed files and work under every launcher.
    """
    if workers == 0:
        yield from map(load, items)
        return
    pending: deque[Future[R]] = deque()
    with ThreadPoolExecutor(workers) as pool:
        for item in items:
            pending.append(pool.submit(load, item))
            if len(pending) > workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
