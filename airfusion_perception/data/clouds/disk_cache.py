"""Parsed clouds on disk, for `dataset.cache_dir`."""

import hashlib
import logging
import zipfile
from pathlib import Path

import numpy as np

from airfusion_perception.common.files import replacing
from airfusion_perception.data.clouds.reading import StoredCloud, read_stored_cloud

_FORMAT = 3
log = logging.getLogger(__name__)


def read_cloud_cached(folder: Path, path: Path) -> StoredCloud:
    """`read_stored_cloud` through a cache that several runs can share.

    An entry is rebuilt if its source's size, times or inode have changed, or if its checksum fails.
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
                scale, remark = float(stored["scale"]), str(stored["remark"])
                return StoredCloud(stored["points"], scale, remark, tuple(stored["origin"]))
    except (OSError, ValueError, KeyError, EOFError, RuntimeError, TypeError, zipfile.BadZipFile):
        pass  # absent or damaged: it is rebuilt below
    cloud = read_stored_cloud(path)
    try:
        with replacing(entry) as scratch:
            np.savez(scratch, stamp=stamp, **vars(cloud))
    except OSError as error:
        log.warning("dataset.cache_dir=%s cannot be written: %s", folder, error.strerror)
    return cloud
