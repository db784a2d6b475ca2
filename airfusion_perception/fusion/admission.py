"""Admission control. Under channel inversion the weakest sender sets everyone's SNR."""

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.fusion.link import Radio
from airfusion_perception.radio.channel import from_db


def refused_agents(sparsity: NDArray, cost: NDArray, radio: Radio) -> tuple[int, ...]:
    """The senders that cost more than they add, for `sparsity` [K, V] and `cost` [intervals, K, M].

    A set of senders is worth its voxels times snr / (snr + s0), where s0 is the SNR at which a
    voxel is worth half (`link.admission_snr_db`). The bottleneck is taken out again and again,
    and the best set on that way is admitted. A set's SNR comes from the paper's bound psi.
    """
    cheapest = np.median(np.sort(cost, axis=-1), axis=0).cumsum(axis=-1)
    half_worth = from_db(radio.link.admission_snr_db) / from_db(radio.power_dbm)
    senders = np.flatnonzero(sparsity.any(axis=1)).tolist()
    removed: list[int] = []
    best_worth, refused = -1.0, 0
    while senders:
        voxels = sparsity[senders].any(axis=0).sum()
        per_block = np.ceil(sparsity[senders].sum(axis=1) * radio.block_voxels / voxels).astype(int)
        loads = cheapest[senders, per_block - 1]
        worth = voxels / (1 + half_worth * loads.max())
        if worth > best_worth:
            best_worth, refused = worth, len(removed)
        removed.append(senders.pop(int(loads.argmax())))
    return tuple(sorted(removed[:refused]))
