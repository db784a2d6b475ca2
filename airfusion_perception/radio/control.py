"""The lengths of the control messages in bits. docs/reference/messages.md describes their codes."""

import math
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.common.jit import compiled

HEADER_BITS = 24  # the field sizes at the start of a list or a grant
_LENGTH_BITS = 4  # the length field of each gap in a short list


@compiled()
def arrangement_bits(counts: NDArray) -> NDArray:
    """The bits [B] that name one sequence among all with these symbol counts [B, Q].

    That is an enumerative code: log2 of the multinomial coefficient, rounded up per sequence.
    """
    bits = np.empty(len(counts), np.int64)
    for row in range(len(counts)):
        total, repeated = 0, 0.0
        for count in counts[row]:
            total += count
            repeated += math.lgamma(count + 1)
        bits[row] = math.ceil((math.lgamma(total + 1) - repeated) / math.log(2) - 1e-9)
    return bits


class ListCode:
    """The code of an agent's voxel list, which is the paper's sparsity feedback.

    It encodes the gaps between the ascending cell numbers in three parts: how many gaps have each
    binary length, the order of those lengths, and each gap's bits after its leading one.
    """

    typical_bits = (85, 11.0)  # a typical list with its power level: fixed, and per voxel
    depth_bits = 0  # extra bits for the features' bit depth, which the header already holds

    def bits(self, cells: NDArray) -> int:
        """The length of a list of ascending `cells`, at least one."""
        counts, trailing_bits = _gap_lengths(cells)
        return self._length_bits(counts, len(cells)) + trailing_bits

    def _length_bits(self, counts: NDArray, cells: int) -> int:
        table_bits = len(counts) * cells.bit_length()
        return HEADER_BITS + table_bits + int(arrangement_bits(counts[None])[0])


class ShortListCode(ListCode):
    """A list code that switches to a second form where that is shorter, as it is for few cells.

    The second form has a flag, the number of cells, and each gap preceded by its binary length.
    """

    typical_bits = (25, 11.5)
    depth_bits = 2

    def _length_bits(self, counts: NDArray, cells: int) -> int:
        with_table = super()._length_bits(counts, cells)
        if len(counts) > 2**_LENGTH_BITS:
            return with_table
        return min(with_table, 1 + _gamma_bits(cells) + _LENGTH_BITS * cells)


def _gamma_bits(number: int) -> int:
    """The length of a positive number in Elias's gamma code."""
    return 2 * number.bit_length() - 1


@compiled()
def _gap_lengths(cells: NDArray) -> tuple[NDArray, int]:
    """How many gaps have 0, 1, 2, ... bits after their leading one, and the sum of those bits."""
    counts, before, total, longest = np.zeros(64, np.int64), -1, 0, 0
    for cell in cells:
        length = 0
        while (cell - before) >> length > 1:
            length += 1
        counts[length] += 1
        before, total, longest = cell, total + length, max(longest, length)
    return counts[: longest + 1], total


def pairing_bits(per_block: NDArray, subcarriers: int, dealt: bool, in_order: bool) -> NDArray:
    """The grant's bits for each block [B], which say which subset each subcarrier serves.

    Args:
        per_block: [B, Q], how many voxels of each subset each block holds.
        subcarriers: M.
        dealt: Whether the blocks are dealt, so that helpers can derive `per_block` themselves.
        in_order: Whether voxels take the subcarriers in their order, so no pairing was chosen.
    """
    bits = np.zeros(len(per_block), int)
    if not dealt:
        bits += math.comb(subcarriers + per_block.shape[1], subcarriers).bit_length()
    if not (dealt and in_order):
        bits += arrangement_bits(np.column_stack([per_block, subcarriers - per_block.sum(axis=1)]))
    return bits


def assignment_bits(senders: int, subcarriers: int) -> int:
    """The bits of a digital grant, which names one sender or none for each subcarrier."""
    return ((senders + 1) ** subcarriers - 1).bit_length()


class GrantCode:
    """The codes of AirComp's subsets and levels. A level is a power, a load or an SNR."""

    level_bits = 16
    _steps_per_decade = 1000

    def round_level(self, ratio: NDArray, up: bool) -> NDArray:
        """Quantise linear levels up or down to the code's steps. 0 and infinity are unchanged."""
        with np.errstate(divide="ignore"):
            steps = self._steps_per_decade * np.log10(ratio)
        # The tolerance keeps a level that is exactly on a step from moving to the next one.
        steps = np.ceil(steps - 1e-9) if up else np.floor(steps + 1e-9)
        return 10 ** (steps / self._steps_per_decade)

    def subset_bits(self, patterns: NDArray, sizes: NDArray) -> int:
        """The start of the grant: the homogeneous subsets, and which of them each voxel is in.

        Args:
            patterns: bool [Q, K], the senders of each subset. As binary numbers with agent k at
                bit k, they ascend.
            sizes: [Q], how many voxels each subset has.
        """
        arrangements = arrangement_bits(np.multiply(patterns.T, sizes, order="C"))
        return self._table_bits(patterns, sizes) + int(arrangements.sum())

    def _table_bits(self, patterns: NDArray, sizes: NDArray) -> int:
        return HEADER_BITS + len(patterns) * (patterns.shape[1] + int(sizes.sum()).bit_length())


class ExactGrantCode(GrantCode):
    """Levels arrive unrounded, as on the paper's ideal control channel."""

    def round_level(self, ratio: NDArray, up: bool) -> NDArray:
        return ratio


class ShortGrantCode(GrantCode):
    """A shorter code for weak links, with levels in steps of 0.25 dB and a compact table."""

    level_bits = 11
    _steps_per_decade = 40

    def _table_bits(self, patterns: NDArray, sizes: NDArray) -> int:
        """A bit for each agent that sends, and then numbers in Elias's gamma code."""
        senders = np.packbits(patterns[:, patterns.any(axis=0)], axis=1, bitorder="little")
        codes = [int.from_bytes(row.tobytes(), "little") for row in senders]
        gaps = [code - before for before, code in pairwise([0, *codes])]
        numbers = len(codes), *gaps, *sizes.tolist()
        return patterns.shape[1] + sum(map(_gamma_bits, numbers))
