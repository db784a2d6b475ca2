"""The binary encoding of the query, which is the list of cars that the ego broadcasts.

Six bits hold the number of cars, and one bit says whether the first is the ego's own. Each car's x,
y, z, yaw and score follow, in descending order of score. Sizes are not sent, since two agents'
estimates of one car's length differ as much as the lengths of different cars.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.alignment.cars import CAR_SIZE_M, MAX_CARS, Cars
from airfusion_perception.geometry.boxes import box_coordinates

_COUNT_BITS = MAX_CARS.bit_length()
_HEADER_BITS = _COUNT_BITS + 1
_STEP_M = 0.1
_YAW_LEVELS, _SCORE_LEVELS = 128, 16


@dataclass(frozen=True)
class QueryCode:
    """Encodes cars within `range_m`: (x_min, y_min, z_min, x_max, y_max, z_max) in metres."""

    range_m: Sequence[float]

    def bits(self, cars: int) -> int:
        """The length in bits of a query with this many cars."""
        return _HEADER_BITS + cars * int(self._fields()[2].sum())

    def cars_within(self, bits: float) -> int:
        """The largest number of cars that fit into a query of at most `bits`."""
        return int(np.clip((bits - _HEADER_BITS) / self._fields()[2].sum(), 0, MAX_CARS))

    def encode(self, cars: Cars) -> NDArray:
        """Encode at most `MAX_CARS` cars as an array of zeros and ones."""
        low, step, widths = self._fields()
        values = np.column_stack([cars.boxes[:, :3], cars.boxes[:, 6] % np.pi, cars.scores])
        levels = ((values - low) // step).clip(0, 2**widths - 1).astype(int)
        rows = np.hstack([_to_bits(*field) for field in zip(levels.T, widths, strict=True)])
        return np.r_[_to_bits(np.array(len(cars)), _COUNT_BITS), cars.bodies, rows.ravel()]

    def decode(self, bits: NDArray) -> Cars:
        """The cars of an encoded query. All of them get the size `CAR_SIZE_M`."""
        low, step, widths = self._fields()
        rows = bits[_HEADER_BITS:].reshape(_from_bits(bits[:_COUNT_BITS]), widths.sum())
        levels = np.column_stack(
            [_from_bits(f) for f in np.split(rows, widths.cumsum()[:-1], axis=1)]
        )
        values = low + (levels + 0.5) * step
        sizes = np.tile(CAR_SIZE_M, (len(values), 1))
        boxes = np.column_stack([values[:, :3], sizes, values[:, 3]])
        return Cars(boxes, values[:, 4], bodies=int(bits[_COUNT_BITS]))

    def _fields(self) -> tuple[NDArray, NDArray, NDArray]:
        """The lowest value, the step and the width in bits of x, y, z, yaw and score."""
        low, high = np.reshape(self.range_m, (2, 3))
        levels = np.r_[(high - low) / _STEP_M, _YAW_LEVELS, _SCORE_LEVELS]
        step = np.array([_STEP_M] * 3 + [np.pi / _YAW_LEVELS, 1 / _SCORE_LEVELS])
        return np.r_[low, 0, 0], step, np.ceil(np.log2(levels.clip(2))).astype(int)


def seen_well(places: NDArray, listed: Cars, score: float) -> NDArray:
    """A mask [P] of the `places` [P, >= 2] on a car that the ego detected with at least `score`."""
    sure = listed.scores >= score
    # The ego cannot see its own car, which is scored like any other, so helpers have to send it.
    sure[: listed.bodies] = False
    seen = np.zeros(len(places), bool)
    x, y = np.array(places[:, :2].T)
    for box in listed.boxes[sure]:
        near = np.flatnonzero((np.abs(x - box[0]) < 3.5) & (np.abs(y - box[1]) < 3.5))
        along, across = box_coordinates(places[near], box[None])
        seen[near] |= ((np.abs(along) < 3) & (np.abs(across) < 1.5))[:, 0]
    return seen


def _to_bits(numbers: NDArray, width: int) -> NDArray:
    return (numbers[..., None] >> np.arange(width) & 1).astype(np.uint8)


def _from_bits(digits: NDArray) -> NDArray:
    return digits @ 2 ** np.arange(digits.shape[-1])
