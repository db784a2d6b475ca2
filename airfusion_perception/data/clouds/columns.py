"""Compiled loops over the columns of a float32 cloud [N, 4].

They work in place and release the GIL. NumPy would allocate memory for each step, and is slow on
the unaligned fields of a binary file.
"""

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.common.jit import compiled

_BYTE_TO_UNIT = np.arange(256, dtype=np.float32) / np.float32(255)


@compiled()
def copy(values: NDArray, cloud: NDArray, column: int) -> None:
    """`cloud[:, column] = values`."""
    for i in range(len(values)):
        cloud[i, column] = values[i]


@compiled(error_model="numpy")
def divide_intensity(cloud: NDArray, scale: np.float32) -> tuple[int, int]:
    """Clip intensities to [0, `scale`] and divide by it. Counts the NaN and the negative ones."""
    missing = negative = 0
    for i in range(len(cloud)):
        value = cloud[i, 3]
        missing += np.isnan(value)
        negative += value < 0
        cloud[i, 3] = 0 if value < 0 else 1 if value > scale else value / scale
    return missing, negative


@compiled()
def all_finite(values: NDArray) -> bool:
    finite = True
    for i in range(len(values)):
        finite &= abs(values[i]) < np.float32(np.inf)
    return finite


def copy_red(colour: NDArray, cloud: NDArray) -> None:
    """Set the intensity from the red byte of 0xAARRGGBB, stored as an integer or a float's bits."""
    words = cloud.view(np.uint32)
    if colour.dtype.itemsize == 4:
        copy(colour.view(np.uint32), words, 3)
    else:
        _restore_bits(colour.astype(np.float64, copy=False), words)
    _red_as_intensity(words, cloud)


@compiled()
def _restore_bits(colour: NDArray, words: NDArray) -> None:
    """Recover the 32 bits of colours parsed from text: as integers if all are, else as floats."""
    whole = True
    for value in colour:
        if not (value == np.rint(value) and abs(value) < 2.0**32):
            whole = False
            break
    for i, value in enumerate(colour):
        if whole:
            words[i, 3] = np.int64(value)
        elif abs(value) < 2.0**-126:  # a red under 128 is a denormal, which a cast may flush to 0
            words[i, 3] = np.int64(np.rint(value * 2.0**149))
        else:
            words[i, 3] = np.float32(value).view(np.uint32)


@compiled()
def _red_as_intensity(words: NDArray, cloud: NDArray) -> None:
    for i in range(len(cloud)):
        cloud[i, 3] = _BYTE_TO_UNIT[words[i, 3] >> 16 & 255]


@compiled()
def drop_body(cloud: NDArray, back_m: float, front_m: float, half_width_m: float) -> int:
    """Move the points outside the vehicle's own body to the front, and return their number."""
    kept = 0
    for i in range(len(cloud)):
        if abs(cloud[i, 1]) <= half_width_m and back_m <= cloud[i, 0] <= front_m:
            continue
        if kept < i:
            for axis in range(4):
                cloud[np.uintp(kept), axis] = cloud[i, axis]
        kept += 1
    return kept
