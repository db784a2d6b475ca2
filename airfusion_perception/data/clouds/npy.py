"""Clouds in NumPy's `.npy` format: a table of points, or a structured array with named fields."""

import io
import math
import warnings
from pathlib import Path
from tokenize import TokenError

import numpy as np
from numpy.lib import format as npy_format
from numpy.typing import NDArray

from airfusion_perception.common.errors import DamagedFileError
from airfusion_perception.data.clouds.limits import MAX_BYTES, check_size
from airfusion_perception.data.parsing.raw import read_bytes

_MAX_COLUMNS = 16


def read_npy(path: Path) -> NDArray:
    """A table [N, 3 or more], or a structured array [N]. Pickled objects are never loaded."""
    content = read_bytes(path, MAX_BYTES)
    shape, fortran_order, dtype, offset = _parse_header(path, content)
    if dtype.hasobject or not (dtype.names or dtype.kind in "fiu"):
        raise DamagedFileError(path, f"it holds values of type {dtype}. Save an array of numbers")
    size = math.prod(shape)
    columns = len(dtype.names) if dtype.names else _columns(path, shape)
    points = size if dtype.names else size // columns
    check_size(path, points, columns)
    if len(content) - offset < size * dtype.itemsize:
        raise DamagedFileError(path, f"it is cut short: its header declares {points:,} points")
    array = np.frombuffer(content, dtype, size, offset)
    array = array.reshape(shape, order="F" if fortran_order else "C")
    if dtype.names:
        return array.ravel()
    return array.reshape(points, columns) if shape[-1] == columns else array.T


def _parse_header(path: Path, content: bytes) -> tuple[tuple[int, ...], bool, np.dtype, int]:
    stream = io.BytesIO(content)
    try:
        first = npy_format.read_magic(stream) == (1, 0)
        read = npy_format.read_array_header_1_0 if first else npy_format.read_array_header_2_0
        with warnings.catch_warnings(action="ignore"):  # about files from Python 2
            shape, fortran_order, dtype = read(stream)
    except (ValueError, TypeError, SyntaxError, TokenError):
        raise DamagedFileError(path, "it has no valid .npy header") from None
    if min(shape, default=0) < 0 or max(shape, default=0) > 2**48 or not dtype.itemsize:
        raise DamagedFileError(path, "its header has an impossible shape or type")
    return shape, fortran_order, dtype, stream.tell()


def _columns(path: Path, shape: tuple[int, ...]) -> int:
    """The values per point, in a table, an organised cloud [H, W, C] or a transposed table."""
    if len(shape) in (2, 3) and 3 <= shape[-1] <= _MAX_COLUMNS:
        return shape[-1]
    if len(shape) == 2 and 3 <= shape[0] <= _MAX_COLUMNS < shape[1]:
        return shape[0]
    raise DamagedFileError(
        path, f"its shape is {list(shape)}. Save [N, 4] with x, y, z and intensity, or [N, 3]"
    )
