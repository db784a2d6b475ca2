"""The vertices of a PLY file: ASCII, or binary in either byte order."""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.common.errors import DamagedFileError
from airfusion_perception.data.clouds.limits import MAX_BYTES, MAX_HEADER_BYTES, check_size
from airfusion_perception.data.clouds.pcd import read_text_columns
from airfusion_perception.data.parsing.raw import as_utf8, read_bytes

_HEADER_END = re.compile(rb"[\r\n][ \t]*end_header[ \t]*(\r\n|\n|\r|\Z)", re.IGNORECASE)
_BYTE_ORDERS = {"ascii": "=", "binary_little_endian": "<", "binary_big_endian": ">"}
_TYPES = {
    "char": "i1", "uchar": "u1", "short": "i2", "ushort": "u2", "int": "i4", "uint": "u4",
    "int8": "i1", "uint8": "u1", "int16": "i2", "uint16": "u2", "int32": "i4", "uint32": "u4",
    "int64": "i8", "uint64": "u8", "float": "f4", "float32": "f4", "double": "f8", "float64": "f8",
}  # fmt: skip


@dataclass
class _Element:
    name: str
    count: int
    properties: list[tuple[str, str]] = field(default_factory=list)  # name and PLY type


def read_ply(path: Path) -> dict[str, NDArray]:
    """Each vertex property by its lower-case name. Faces and other elements are ignored."""
    content = as_utf8(read_bytes(path, MAX_BYTES))
    end = _HEADER_END.search(content[:MAX_HEADER_BYTES])
    if not end or content.lstrip()[:3].lower() != b"ply":
        raise DamagedFileError(path, "it has no PLY header that ends in end_header")
    encoding, (*before, vertices) = _parse_header(path, content[: end.start()].decode("latin-1"))
    names, body = [name for name, _ in vertices.properties], memoryview(content)[end.end() :]
    check_size(path, vertices.count, len(names))
    row = _row_type(path, vertices, encoding)
    if vertices.count == 0:
        return {name: np.empty(0) for name in names}
    if encoding == "ascii":
        lines = _lines(body, sum(element.count for element in before), vertices.count)
        types = [row[column] for column in range(len(names))]
        columns = read_text_columns(path, lines, vertices.count, types, [1] * len(names))
        return dict(zip(names, columns, strict=True))
    body = body[sum(e.count * _row_type(path, e, encoding).itemsize for e in before) :]
    if (found := len(body) // row.itemsize) < vertices.count:
        raise DamagedFileError(path, f"it is cut short: {found:,} of {vertices.count:,} points")
    table = np.frombuffer(body, row, vertices.count)
    return {name: table[f"f{column}"] for column, name in enumerate(names)}


def _parse_header(path: Path, text: str) -> tuple[str, list[_Element]]:
    """The encoding, and the elements up to and including the vertices."""
    encoding = ""
    elements: list[_Element] = []
    for line in text.lower().splitlines():
        match line.split():
            case ["format", name, *_]:
                encoding = name
            case ["element", name, count] if re.fullmatch(r"[0-9]{1,18}", count):
                elements.append(_Element(name, int(count)))
            case ["property", kind, *_, name] if elements:
                elements[-1].properties.append((name, kind))
            case ["element" | "property", *_]:
                raise DamagedFileError(path, f"its header has the invalid line {line[:80]!r}")
    if encoding not in _BYTE_ORDERS:
        raise DamagedFileError(path, f"its format is none of {', '.join(_BYTE_ORDERS)}")
    for number, element in enumerate(elements):
        if element.name == "vertex" and element.properties:
            return encoding, [e for e in elements[:number] if e.count] + [element]
    raise DamagedFileError(path, "its header declares no vertices")


def _row_type(path: Path, element: _Element, encoding: str) -> np.dtype:
    for name, kind in element.properties:
        if kind not in _TYPES:
            raise DamagedFileError(
                path, f"'{name}' of its element '{element.name}' is a {kind}, not a single number"
            )
    return np.dtype([("", _BYTE_ORDERS[encoding] + _TYPES[k]) for _, k in element.properties])


def _lines(text: memoryview, skipped: int, count: int) -> memoryview:
    """`count` lines after the first `skipped`, or as many as there are. Blank ones do not count."""
    codes = np.frombuffer(text, np.uint8)
    breaks = np.flatnonzero((codes == ord("\n")) | (codes == ord("\r")))
    starts = np.r_[0, breaks + 1]
    starts = starts[starts < len(codes)]
    starts = starts[np.maximum.reduceat(codes, starts) > ord(" ")] if len(starts) else starts
    first, last = (starts[n] if n < len(starts) else len(codes) for n in (skipped, skipped + count))
    return text[first:last]
