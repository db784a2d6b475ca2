"""The bits of the control messages. docs/method.md describes the protocol that they count."""

import math

import numpy as np
from numpy.typing import NDArray

NUMBER_BITS = 16  # an SNR or a power
COUNT_BITS = 24


def arrangement_bits(counts: NDArray) -> int:
    """The bits that name one sequence among all with these symbol counts [..., Q].

    That is an enumerative code: log2 of the multinomial coefficient, rounded up per sequence.
    """
    totals = counts.sum(axis=-1)
    log_factorial = np.r_[0, np.log2(np.arange(1, totals.max(initial=0) + 1)).cumsum()]
    return int(np.ceil(log_factorial[totals] - log_factorial[counts].sum(axis=-1) - 1e-9).sum())


def cell_list_bits(cells: NDArray) -> int:
    """One agent's sparsity feedback, for ascending `cells`.

    It sends the gaps between them: how many gaps have each binary length, in which order those
    lengths come, and each gap's bits after the leading one.
    """
    if len(cells) == 0:
        return COUNT_BITS
    lengths = np.log2(np.diff(cells, prepend=-1)).astype(int)
    counts = np.bincount(lengths)
    return (
        COUNT_BITS
        + len(counts) * len(cells).bit_length()
        + arrangement_bits(counts)
        + int(lengths.sum())
    )


def feedback_bits(agent: NDArray, cell: NDArray) -> int:
    """The cell lists of all agents that have one, from rows ordered by agent and then by cell."""
    return sum(cell_list_bits(cell[agent == k]) for k in np.unique(agent))


def pairing_bits(
    patterns: NDArray, per_block: NDArray, subcarriers: int, dealt: bool, in_order: bool
) -> int:
    """All that helpers need to find the block and the subcarrier of each of their voxels.

    Args:
        patterns: bool [Q, K], the agents of each homogeneous subset.
        per_block: [B, Q], how many voxels of each subset each block holds.
        dealt: the dealing rule lets helpers work `per_block` out from the subsets' sizes.
        in_order: voxels take the subcarriers in their order, so no pairing was chosen.
    """
    sizes = per_block.sum(axis=0)
    bits = COUNT_BITS + len(patterns) * (patterns.shape[1] + int(sizes.sum()).bit_length())
    bits += arrangement_bits(patterns.T * sizes)  # to each helper: the subset of each of its voxels
    if not dealt:
        bits += len(per_block) * math.comb(subcarriers + len(patterns), subcarriers).bit_length()
    if not (dealt and in_order):
        bits += arrangement_bits(np.column_stack([per_block, subcarriers - per_block.sum(axis=1)]))
    return bits


def pilot_symbols(senders: int, intervals: float) -> float:
    """In each coherence interval the ego and every sender take one OFDM symbol."""
    return (senders + 1) * intervals
