"""Parsed files: the latest in memory, and clouds on disk too if the user asks."""

import hashlib
import logging
import threading
import zipfile
from collections import OrderedDict
from collections.abc import Callable
from concurrent.futures import Future
from pathlib import Path
from typing import Generic, TypeVar

import numpy as np

from airfusion_perception.common.files import replacing
from airfusion_perception.data.clouds.reading import StoredCloud, read_stored_cloud

K = TypeVar("K")
T = TypeVar("T")
_FORMAT = 2
log = logging.getLogger(__name__)


class Recent(Generic[K, T]):
    """The last `size` results of `read`.

    Unlike with `functools.lru_cache`, threads that want the same file wait for one reading.
    """

    def __init__(self, read: Callable[[K], T], size: int) -> None:
        self._read, self._size = read, size
        self._entries: OrderedDict[K, Future[T]] = OrderedDict()
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Recent, (self._read, self._size)  # a loader process starts with an empty one

    def reserve(self, size: int) -> None:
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


def read_cloud_cached(folder: Path, path: Path) -> StoredCloud:
    """`read_stored_cloud` through a cache that several runs can share.

    An entry holds its source's size, times and inode, and the archive's checksum guards it.
    """
    try:
        status = path.stat()
    except OSError:
        return read_stored_cloud(path)
    stamp = f"{_FORMAT} {status.st_size} {status.st_mtime_ns} {status.st_ctime_ns} {status.st_ino}"
    entry = folder / f"{hashlib.sha256(bytes(path.resolve())).hexdigest()[:32]}.npz"
    try:
        with entry.open("rb") as stream, np.load(stream) as stored:
            if stored["stamp"] == stamp:
                return StoredCloud(stored["cloud"], float(stored["scale"]), str(stored["remark"]))
    except (OSError, ValueError, KeyError, EOFError, RuntimeError, TypeError, zipfile.BadZipFile):
        pass  # absent or damaged: it is rebuilt below
    cloud = read_stored_cloud(path)
    try:
        with replacing(entry) as scratch:
            np.savez(
                scratch, stamp=stamp, cloud=cloud.points, scale=cloud.scale, remark=cloud.remark
            )
    except OSError as error:
        log.warning("dataset.cache_dir=%s cannot be written: %s", folder, error.strerror)
    return cloud
