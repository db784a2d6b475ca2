"""SIMD routines that parse up to 16 decimal digits at once on any little-endian processor.

A loop over bytes needs more instructions, and its exit branch is often mispredicted. These routines
do not check bounds: the caller has to stay `WINDOW` bytes away from both ends of the text.
"""

from typing import Any

import numba
from llvmlite import ir  # type: ignore[import-untyped]
from numba import extending

WINDOW = 32
MAX_DIGITS = 16
intrinsic: Any = extending.intrinsic  # callers leave out the first argument, which mypy cannot know


def _bytes(context: Any, builder: Any, array_type: Any, text: Any, at: Any, count: int) -> Any:
    """`text[at : at + count]` as one vector."""
    data = context.make_array(array_type)(context, builder, text).data
    kind = ir.VectorType(ir.IntType(8), count)
    return builder.load(builder.bitcast(builder.gep(data, [at]), kind.as_pointer()), align=1)


def _splat(vector: Any, value: int) -> Any:
    """A constant of the type of `vector`, with `value` in every lane."""
    return vector.type([value] * vector.type.count)


@intrinsic
def non_digits(_: Any, text: Any, at: Any) -> Any:
    """A mask whose bit i is set unless `text[at + i]` is a digit. Bits from `WINDOW` up are set."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        text, at = arguments
        window = _bytes(context, builder, signature.args[0], text, at, WINDOW)
        values = builder.sub(window, _splat(window, ord("0")))
        digits = builder.icmp_unsigned("<", values, _splat(window, 10))
        mask = builder.bitcast(digits, ir.IntType(WINDOW))
        return builder.not_(builder.zext(mask, ir.IntType(64)))

    return numba.int64(text, numba.intp), generate


@intrinsic
def lowest_bit(_: Any, mask: Any) -> Any:
    """The index of the lowest set bit."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], ir.IntType(1)(False))

    return numba.int64(numba.int64), generate


@intrinsic
def digits_value(_: Any, text: Any, end: Any, count: Any, after_dot: Any) -> Any:
    """The integer value of the `count` digits before `end`, for up to `MAX_DIGITS` digits.

    The byte before the last `after_dot` digits is the decimal point, and is skipped.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        text, end, count, after_dot = arguments
        late, early = (
            _bytes(context, builder, signature.args[0], text, builder.sub(end, end.type(back)), 16)
            for back in (16, 17)
        )
        first_lane, lanes = ir.IntType(32)(0), ir.VectorType(ir.IntType(32), 16)

        def last(number: Any) -> Any:
            one = builder.trunc(number, late.type.element)
            one = builder.insert_element(late.type(None), one, first_lane)
            limit = builder.shuffle_vector(one, one, lanes(None))
            return builder.icmp_signed("<", late.type(list(range(15, -1, -1))), limit)

        value = builder.and_(builder.select(last(after_dot), late, early), _splat(late, 15))
        value = builder.select(last(count), value, _splat(late, 0))
        # Neighbours join into pairs, then fours, then eights. The first digit is the lowest byte.
        for digits in (1, 2, 4):
            half = 8 * digits
            value = builder.bitcast(value, ir.VectorType(ir.IntType(2 * half), 8 // digits))
            value = builder.mul(value, _splat(value, 10**digits << half | 1))
            value = builder.lshr(value, _splat(value, half))
        high, low = (builder.extract_element(value, first_lane.type(lane)) for lane in (0, 1))
        return builder.add(builder.mul(high, high.type(10**8)), low)

    return numba.int64(text, numba.intp, numba.intp, numba.intp), generate
