"""A compiled parser for tables of decimal numbers.

Parsing is most of the cost of an OPV2V frame. This is several times as fast as `np.loadtxt`,
and it releases the GIL, so that loading overlaps the network.
"""

import numba
import numpy as np
from numpy.typing import NDArray

_MAX_EXPONENT = 308
_POWERS = 10.0 ** np.arange(_MAX_EXPONENT + 1)
_ZERO, _NINE, _PLUS, _MINUS, _DOT, _E, _SPACE, _LF, _CR = b"09+-.e \n\r"
_NAN, _INFINITY = (np.frombuffer(word, np.uint8) for word in (b"nan", b"infinity"))
_LOWER_CASE = 32


@numba.njit(cache=True, nogil=True)
def parse_table(text: NDArray, table: NDArray) -> tuple[int, int]:
    """Fill `table` [rows, columns] from the bytes `text`, a row from each line that has any.

    Returns the count of whole rows, and the offset at which parsing stopped. That is
    `len(text)` unless a word is no number, a line has another length, or lines are left over.
    """
    rows, columns = table.shape
    at, row, column = 0, 0, 0
    while at < len(text):
        if text[at] <= _SPACE:
            if column and (text[at] == _LF or text[at] == _CR):
                if column < columns:
                    return row, at
                row, column = row + 1, 0
            at += 1
            continue
        value, end = _number(text, at)
        if end < 0 or row == rows or column == columns:
            return row, at
        table[row, column] = value
        at, column = end, column + 1
    return row + (column == columns), at


@numba.njit(cache=True, inline="always")
def _number(text: NDArray, at: int) -> tuple[float, int]:
    """The number that starts at `at`, and the offset after it; -1 if the word is no number."""
    size = len(text)
    sign = -1.0 if text[at] == _MINUS else 1.0
    at += text[at] == _MINUS or text[at] == _PLUS
    start, mantissa, exponent, dots = at, 0, 0, 0
    while at < size:
        byte = text[np.uintp(at)]  # unsigned, which spares the check for a negative index
        if _ZERO <= byte <= _NINE:
            if mantissa < 10**17:
                mantissa, exponent = mantissa * 10 + int(byte) - _ZERO, exponent - dots
            else:
                exponent += 1 - dots
        elif byte == _DOT and not dots:
            dots = 1
        else:
            break
        at += 1
    if at - start == dots:
        word, end = _word(text, start)
        return sign * word, end
    if at < size and text[at] | _LOWER_CASE == _E:
        at += 1
        direction = -1 if at < size and text[at] == _MINUS else 1
        at += at < size and (text[at] == _MINUS or text[at] == _PLUS)
        start, written = at, 0
        while at < size and _ZERO <= text[at] <= _NINE:
            written, at = min(written * 10 + int(text[at]) - _ZERO, 9999), at + 1
        if at == start:
            return 0.0, -1
        exponent += direction * written
    if at < size and text[at] > _SPACE:
        return 0.0, -1
    scale = _POWERS[min(abs(exponent), _MAX_EXPONENT)]
    return sign * (mantissa / scale if exponent < 0 else mantissa * scale), at


@numba.njit(cache=True)
def _word(text: NDArray, start: int) -> tuple[float, int]:
    """`nan`, `nan(ind)` as Windows prints it, `inf` or `infinity`, in any letter case."""
    end = start
    while end < len(text) and text[end] > _SPACE:
        end += 1
    word = text[start:end] | _LOWER_CASE
    if np.array_equal(word[:3], _NAN) and (len(word) == 3 or word[3] == ord("(")):
        return np.nan, end
    if np.array_equal(word, _INFINITY[:3]) or np.array_equal(word, _INFINITY):
        return np.inf, end
    return 0.0, -1
