"""Admission control. The weakest sender sets everyone's SNR, and the rate of the grant."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray


def refused_agents(
    sparsity: NDArray,
    cost: NDArray,
    mean_snr: NDArray,
    block_voxels: int,
    half_worth: float,
    voxels_in_time: Callable[[list[int]], float],
) -> tuple[int, ...]:
    """The senders that would cost the others more than they add.

    The value of a set of senders is the number of voxels that it has time for, times
    snr / (snr + s0), where s0 is the SNR at which a voxel has half of its value. The set's SNR
    comes from the paper's bound psi.

    The search removes the bottleneck sender repeatedly, and admits the best set that it meets.
    The bottleneck is the sender with the heaviest load. If the set is short of time, it is the
    sender with the weakest link, because that link sets the rate of the grant.

    Args:
        sparsity: bool [K, V], from the senders' lists.
        cost: [intervals, K, M], N0 / |h|^2 in mW.
        mean_snr: [K], each link's mean SNR.
        block_voxels: The most voxels in a block.
        half_worth: s0 divided by the power budget in mW.
        voxels_in_time: Gives how many voxels a set of senders could send before the deadline.
    """
    cheapest = np.median(np.sort(cost, axis=-1), axis=0).cumsum(axis=-1)
    senders = np.flatnonzero(sparsity.any(axis=1)).tolist()
    removed: list[int] = []
    best_worth, refused = -1.0, 0
    while senders:
        voxels = sparsity[senders].any(axis=0).sum()
        per_block = np.ceil(sparsity[senders].sum(axis=1) * block_voxels / voxels).astype(int)
        loads = cheapest[senders, per_block - 1]
        in_time = voxels_in_time(senders)
        worth = min(voxels, in_time) / (1 + half_worth * loads.max())
        if worth > best_worth:
            best_worth, refused = worth, len(removed)
        strength = mean_snr[senders] * (in_time < voxels)
        removed.append(senders.pop(np.lexsort((-loads, strength))[0]))
    return tuple(sorted(removed[:refused]))
