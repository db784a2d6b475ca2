"""A compiled parser for tables of decimal numbers.

Parsing is the largest cost of loading an OPV2V frame. This is many times as fast as
`np.loadtxt`, and it releases the GIL, so that loading overlaps the network.
"""

from functools import partial

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.common.jit import compiled
from airfusion_perception.data.parsing.digits import (
    MAX_DIGITS,
    WINDOW,
    digits_value,
    lowest_bit,
    non_digits,
)

_MAX_EXPONENT = 308
_POWERS = 10.0 ** np.arange(_MAX_EXPONENT + 1)
_ZERO, _NINE, _PLUS, _MINUS, _DOT, _E, _SPACE, _LF, _CR = b"09+-.e \n\r"
_NAN, _INFINITY = tuple(b"nan("), tuple(b"infinity")
_LOWER_CASE = 32
# Nothing here allocates, so Numba need not count references to the text, which is slow.
_compiled = partial(compiled, error_model="numpy", _nrt=False)


@_compiled()
def parse_table(text: NDArray, table: NDArray) -> tuple[int, int]:
    """Fill `table` [rows, columns] from the bytes `text`, with one row per non-empty line.

    Returns the number of complete rows, and the offset at which parsing stopped. The offset is
    `len(text)` unless a word is not a number, a line has the wrong length, or lines are left over.
    """
    rows, columns = table.shape
    at, row, column = 0, 0, 0
    while at < len(text):
        byte = _byte(text, at)
        if byte <= _SPACE:
            if column and (byte == _LF) | (byte == _CR):
                if column < columns:
                    return row, at
                row, column = row + 1, 0
            at += 1
            continue
        value, end = _number(text, at)
        if end < 0 or row == rows or column == columns:
            return row, at
        table[np.uintp(row), np.uintp(column)] = value
        # Skipping the usual single space here saves one iteration.
        at, column = end + (end < len(text) and _byte(text, end) == _SPACE), column + 1
    return row + (column == columns), at


@_compiled()
def _byte(text: NDArray, at: int) -> int:
    """The byte at `at`, or a space past the end. An unsigned index avoids the sign check."""
    return int(text[np.uintp(at)]) if at < len(text) else _SPACE


@_compiled(forceinline=True)
def _number(text: NDArray, at: int) -> tuple[float, int]:
    """The number that starts at `at`, and the offset after it, which is -1 for an invalid word."""
    first = _byte(text, at)
    sign, start = 1.0 - 2.0 * (first == _MINUS), at + ((first == _MINUS) | (first == _PLUS))
    mantissa, exponent, at = _fast_mantissa(text, start)
    if at < 0:
        mantissa, exponent, at = _any_mantissa(text, start)
    if at < 0:
        word, end = _non_finite(text, start)
        return sign * word, end
    if _byte(text, at) | _LOWER_CASE == _E:
        mark = _byte(text, at + 1)
        at += 1 + ((mark == _MINUS) | (mark == _PLUS))
        start, written = at, 0
        while _ZERO <= _byte(text, at) <= _NINE:
            written, at = min(written * 10 + _byte(text, at) - _ZERO, 9999), at + 1
        if at == start:
            return 0.0, -1
        exponent += -written if mark == _MINUS else written
    if _byte(text, at) > _SPACE:
        return 0.0, -1
    scale = _POWERS[np.uintp(min(abs(exponent), _MAX_EXPONENT))]
    return sign * (mantissa / scale if exponent < 0 else mantissa * scale), at


@_compiled(forceinline=True)
def _fast_mantissa(text: NDArray, at: int) -> tuple[int, int, int]:
    """A loop-free `_any_mantissa`. It gives offset -1 for long numbers and near the text's ends."""
    if not WINDOW <= at <= len(text) - WINDOW:
        return 0, 0, -1
    others = non_digits(text, at)
    count = length = after_dot = lowest_bit(others)
    exponent = 0
    if count <= MAX_DIGITS and text[np.uintp(at + count)] == _DOT:
        length = lowest_bit(others & (others - 1))
        count, after_dot = length - 1, length - 1 - count
        exponent = -after_dot
    if not 0 < count <= MAX_DIGITS:
        return 0, 0, -1
    return digits_value(text, at + length, count, after_dot), exponent, at + length


@_compiled()
def _any_mantissa(text: NDArray, start: int) -> tuple[int, int, int]:
    """Digits with at most one dot, as an integer and its power of ten, and the offset after them.

    The offset is -1 if there is no digit.
    """
    at, mantissa, exponent, dots = start, 0, 0, 0
    while True:
        byte = _byte(text, at)
        if _ZERO <= byte <= _NINE:
            if mantissa < 10**17:  # one more digit still fits into 63 bits
                mantissa, exponent = mantissa * 10 + byte - _ZERO, exponent - dots
            else:
                exponent += 1 - dots
        elif byte == _DOT and not dots:
            dots = 1
        else:
            return mantissa, exponent, at if at - start > dots else -1
        at += 1


@_compiled()
def _non_finite(text: NDArray, start: int) -> tuple[float, int]:
    """Parse `nan`, Windows' `nan(ind)`, `inf` or `infinity`, in any letter case."""
    end = start
    while _byte(text, end) > _SPACE:
        end += 1
    length = end - start
    if length >= 3 and _starts_with(text, start, min(length, 4), _NAN):
        return np.nan, end
    if (length == 3 or length == 8) and _starts_with(text, start, length, _INFINITY):
        return np.inf, end
    return 0.0, -1


@_compiled()
def _starts_with(text: NDArray, start: int, length: int, word: tuple[int, ...]) -> bool:
    """Whether the `length` letters at `start` match the beginning of `word`, ignoring case."""
    same = True
    for i in range(length):
        same &= _byte(text, start + i) | _LOWER_CASE == word[i]
    return same
