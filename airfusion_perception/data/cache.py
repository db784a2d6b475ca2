"""A thread-safe cache of the most recently parsed files."""

import threading
from collections import OrderedDict
from collections.abc import Callable
from concurrent.futures import Future
from typing import Generic, TypeVar

K = TypeVar("K")
T = TypeVar("T")


class Recent(Generic[K, T]):
    """A least-recently-used cache of `size` results of `read`.

    Unlike with `functools.lru_cache`, threads that request the same key share one call.
    """

    def __init__(self, read: Callable[[K], T], size: int) -> None:
        self._read, self._size = read, size
        self._entries: OrderedDict[K, Future[T]] = OrderedDict()
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Recent, (self._read, self._size)  # a loader process starts with an empty one

    def reserve(self, size: int) -> None:
        """Enlarge the cache to at least `size` entries."""
        self._size = max(self._size, size)

    def __call__(self, key: K) -> T:
        with self._lock:
            known = self._entries.pop(key, None)
            entry = self._entries[key] = known or Future()
            if len(self._entries) > self._size:
                self._entries.popitem(last=False)
        if not known:
            try:
                entry.set_result(self._read(key))
            except BaseException as error:
                entry.set_exception(error)
        return entry.result()
