"""The PCD file format: ASCII, binary and compressed, with new and old headers."""

import re
import struct
from dataclasses import dataclass
from pathlib import Path

import lzf
import numpy as np
from numpy.typing import NDArray

from airfusion_perception.common.errors import DamagedFileError
from airfusion_perception.data.clouds.limits import MAX_BYTES, MAX_HEADER_BYTES, check_size
from airfusion_perception.data.parsing.numbers import parse_table
from airfusion_perception.data.parsing.raw import as_utf8, read_bytes

_DATA_LINE = re.compile(rb"(?:^|[\r\n])[ \t]*DATA[ \t]+(\w+)[ \t]*(\r\n|\n|\r|\Z)", re.IGNORECASE)
_TEXT = re.compile(rb"(?=.*\d\s+[-\d].*\s[-\d])[-+.\deEnaifNAIF\s]{16,}", re.DOTALL)
_TYPES = {"f4", "f8", "u1", "u2", "u4", "u8", "i1", "i2", "i4", "i8"}


@dataclass(frozen=True)
class _Header:
    names: list[str]
    types: list[np.dtype]
    counts: list[int]
    points: int

    @property
    def widths(self) -> list[int]:
        return [dtype.itemsize * n for dtype, n in zip(self.types, self.counts, strict=True)]

    @property
    def size(self) -> int:
        """The size in bytes of all points in the binary encoding."""
        return self.points * sum(self.widths)


def read_pcd(path: Path) -> dict[str, NDArray]:
    """The columns [N] by lower-case field name. A field with several values gives its first.

    ASCII fields are float64, except that bytes stay uint8, since their type implies their scale.
    Raises `DamagedFileError` for a damaged file, and `InputError` for one that is too large.
    """
    content = as_utf8(read_bytes(path, MAX_BYTES))
    data_line = _DATA_LINE.search(content[:MAX_HEADER_BYTES])
    if not data_line:
        raise DamagedFileError(path, "it has no PCD header that ends in a DATA line")
    header = _parse_header(path, content[: data_line.start()].decode("latin-1"))
    encoding = data_line[1].decode().lower()
    readers = {"ascii": _ascii, "binary": _binary, "binary_compressed": _compressed}
    if encoding not in readers:
        raise DamagedFileError(path, f"its encoding '{encoding}' is none of {', '.join(readers)}")
    if header.points == 0:
        return {name: np.empty(0) for name in header.names}
    body = memoryview(content)[data_line.end() :]
    columns = readers[_true_encoding(encoding, header, body)](path, header, body)
    return dict(zip(header.names, columns, strict=True))


def _true_encoding(declared: str, header: _Header, body: memoryview) -> str:
    """The data's actual encoding. Converters often forget to update the DATA line."""
    if declared == "ascii" or _TEXT.fullmatch(bytes(body[:256])):
        return "ascii"
    packed, unpacked = _sizes(body)
    return (
        "binary_compressed" if unpacked == header.size and _ends_at(body, 8 + packed) else declared
    )


def _ends_at(body: memoryview, at: int) -> bool:
    """Whether the data ends at offset `at`, apart from padding."""
    return len(body) >= at and not bytes(body[at:]).strip(b"\0\r\n")


def _sizes(body: memoryview) -> tuple[int, int]:
    """The compressed and the uncompressed size in bytes, which precede compressed data."""
    return struct.unpack("<II", body[:8]) if len(body) >= 8 else (0, 0)


def _parse_header(path: Path, text: str) -> _Header:
    lines = (line.partition("#")[0].lower().split() for line in re.split(r"[\r\n]", text))
    entries = {words[0]: words[1:] for words in lines if words}
    names = entries.get("fields") or entries.get("columns") or []
    kinds = entries.get("type", ["f"] * len(names))
    sizes = entries.get("size", ["4"] * len(names))
    try:
        counts = [int(count) for count in entries.get("count", ["1"] * len(names))]
        if "points" in entries:
            points = int(entries["points"][0])
        else:
            points = int(entries["width"][0]) * int(entries.get("height", ["1"])[0])
    except (ValueError, LookupError):
        raise DamagedFileError(path, "its header has no valid POINTS or COUNT") from None
    if not len(names) == len(kinds) == len(sizes) == len(counts) > 0:
        raise DamagedFileError(path, "its header's FIELDS, SIZE, TYPE and COUNT do not agree")
    codes = [kind + size for kind, size in zip(kinds, sizes, strict=True)]
    used = [code for code, count in zip(codes, counts, strict=True) if count]
    if not used or not _TYPES.issuperset(used) or min(counts) < 0 or points < 0:
        raise DamagedFileError(path, "its header has an impossible SIZE, TYPE, COUNT or POINTS")
    check_size(path, points, sum(counts))
    # Some writers declare a padding field with COUNT 0. It takes no room in the data.
    kept = [field for field, count in enumerate(counts) if count]
    types = [np.dtype("<" + codes[field]) for field in kept]
    return _Header([names[field] for field in kept], types, list(filter(None, counts)), points)


def _truncation_error(path: Path, found: int, points: int) -> DamagedFileError:
    return DamagedFileError(path, f"it is cut short: {found:,} of {points:,} points")


def _ascii(path: Path, header: _Header, body: memoryview) -> list[NDArray]:
    counts = np.array(header.counts)
    first_line = re.split(rb"[\r\n]", bytes(body[:4096]).lstrip())[0]
    padding = np.array(header.names) == "_"
    if len(first_line.split()) == counts[~padding].sum():  # PCL leaves padding out of text
        counts[padding] = 0
    return read_text_columns(path, body, header.points, header.types, counts.tolist())


def read_text_columns(
    path: Path, body: memoryview, points: int, types: list[np.dtype], counts: list[int]
) -> list[NDArray]:
    """The first of each field's `counts` values, from text with one line per point."""
    text, table = np.frombuffer(body, np.uint8), np.empty((points, max(sum(counts), 1)))
    rows, stopped = parse_table(text, table)
    if rows == points and stopped < len(text):
        raise DamagedFileError(path, f"it has more than the {rows:,} points that it declares")
    if re.search(rb"[\r\n]", body[stopped:]):
        raise DamagedFileError(path, f"point {rows + 1:,} is not {table.shape[1]} numbers")
    if rows < points:
        raise _truncation_error(path, rows, points)
    columns = [table[:, min(start, table.shape[1] - 1)] for start in np.cumsum(counts) - counts]
    return [
        column.astype(dtype) if dtype == np.uint8 and np.isin(column, range(256)).all() else column
        for column, dtype in zip(columns, types, strict=True)
    ]


def _binary(path: Path, header: _Header, body: memoryview) -> list[NDArray]:
    stride = sum(header.widths)
    if len(body) < header.points * stride:
        raise _truncation_error(path, len(body) // stride, header.points)
    offsets = np.cumsum(header.widths) - header.widths
    return [
        np.ndarray(header.points, dtype, body, offset, (stride,))
        for dtype, offset in zip(header.types, offsets, strict=True)
    ]


def _by_field(path: Path, header: _Header, body: bytes | memoryview) -> list[NDArray]:
    """The columns of data that holds one field after the other, as compressed data does."""
    offsets = (np.cumsum(header.widths) - header.widths) * header.points
    return [
        np.ndarray(header.points, dtype, body, offset, (width,))
        for dtype, offset, width in zip(header.types, offsets, header.widths, strict=True)
    ]


def _compressed(path: Path, header: _Header, body: memoryview) -> list[NDArray]:
    """The columns of LZF-compressed data, or of data that is wrongly declared as compressed."""
    packed, unpacked = _sizes(body)
    if unpacked != header.size and _ends_at(body, header.size):
        return _more_plausible(header, _binary(path, header, body), _by_field(path, header, body))
    if len(body) < 8 + packed:
        raise DamagedFileError(path, "it is cut short in its compressed data")
    fits, body = unpacked == header.size, body[8 : 8 + packed]
    try:
        content = lzf.decompress(bytes(body), unpacked) if fits else None
    except ValueError:
        content = None
    if content and len(content) == unpacked:
        return _by_field(path, header, content)
    if fits and packed == unpacked:  # pypcd stores what LZF cannot shrink as it is
        return _more_plausible(header, _by_field(path, header, body), _binary(path, header, body))
    raise DamagedFileError(path, "its compressed data is corrupt")


def _more_plausible(header: _Header, usual: list[NDArray], other: list[NDArray]) -> list[NDArray]:
    """Choose between two interpretations of the data: `other` only if it alone looks flat."""

    def is_flat(columns: list[NDArray]) -> bool:
        named = dict(zip(header.names, columns, strict=True))
        with np.errstate(all="ignore"):
            x, y, z = (np.abs(named.get(axis, np.zeros(1)).astype(float)) for axis in "xyz")
            reach = [np.quantile(np.nan_to_num(values), 0.9) for values in (x, y, z)]
        return bool(0.01 < reach[2] < 0.4 * min(reach[:2]) and max(reach) < 1e4)

    return other if is_flat(other) and not is_flat(usual) else usual
