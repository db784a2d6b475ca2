"""`.bin` clouds, as in KITTI and V2X-Real: rows of float32 x, y, z, intensity, and no header."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.common.errors import DamagedFileError
from airfusion_perception.data.clouds.limits import MAX_BYTES, check_size
from airfusion_perception.data.parsing.raw import read_bytes

_WIDTHS = (4, 3, 5, 6, 7)
_SAMPLE = 20_000
_FARTHEST_M = 1e8  # map coordinates are smaller; many random bit patterns are larger


def read_kitti_bin(path: Path) -> NDArray:
    """The table [N, columns], with four columns unless the values clearly show another width.

    Raises `DamagedFileError` if the file is truncated or does not hold float32 values.
    """
    content = read_bytes(path, MAX_BYTES)
    values = np.frombuffer(content, "<f4", len(content) // 4)
    with np.errstate(invalid="ignore"):
        sample = values[:: max(len(values) // _SAMPLE, 1) | 1].astype(float)
        sample = np.abs(sample[np.isfinite(sample) & (sample != 0)])
    if content.startswith((b"# .PCD", b"VERSION", b"ply", b"\x93NUMPY")):
        raise DamagedFileError(
            path, "it has a header, so it is no .bin cloud: correct its extension"
        )
    if ((sample > 1e3 * _FARTHEST_M) | (sample < 1e-15)).sum() > 0.1 * len(sample):
        raise DamagedFileError(path, "its values are not float32. Save x, y, z, intensity as such")
    width = _width(values)
    if len(content) % (4 * width):
        raise DamagedFileError(
            path, f"it is cut short: {len(content):,} bytes are no whole rows of {width} float32"
        )
    check_size(path, len(values) // width, width)
    return values.reshape(-1, width)


def _width(values: NDArray) -> int:
    """The likely number of columns: the lag at which the values are most similar."""
    start = max(len(values) - _SAMPLE, 0) // 2
    with np.errstate(invalid="ignore"):
        part = np.log1p(np.abs(values[start : start + _SAMPLE].astype(float)))
        steps = [np.abs(part[width:] - part[:-width]) for width in _WIDTHS]
    steps = [step[np.isfinite(step)] for step in steps]
    if min(map(len, steps)) < 200:
        return 4
    unlike = np.array([step.mean() for step in steps])
    # Twice the true width fits equally well, so take the first width that fits well.
    return _WIDTHS[int(np.argmax(unlike <= 1.3 * unlike.min()))] if unlike[0] > unlike.min() else 4
