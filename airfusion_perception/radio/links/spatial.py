"""Multi-user MIMO: the ego's antennas separate several digital senders on one subcarrier."""

import numpy as np
from numpy.typing import NDArray


def mmse_snr(gains: NDArray, uses: NDArray, mean_snr: NDArray, accuracy: NDArray) -> NDArray:
    """Each sender's SINR on each subcarrier [K, M] with a linear MMSE receiver.

    Args:
        gains: complex [N, K, M], scaled so that |h|^2 is the SNR with all of a sender's power.
        uses: bool [K, M], each sender's subcarriers, over which it spreads its power evenly.
        mean_snr: [K], the mean of that |h|^2.
        accuracy: [K], the share of a sender's signal that the ego can equalise. The rest is noise.
    """
    share = uses / uses.sum(axis=1, keepdims=True).clip(1)
    noise = 1 + ((1 - accuracy) * mean_snr + 1e-12 * mean_snr) @ share  # 1e-12 bounds the SINR
    wanted = gains * np.sqrt(accuracy[:, None] * share / noise)
    if uses.sum(axis=0).max() <= 1:
        return (wanted.real**2 + wanted.imag**2).sum(axis=0)
    columns = wanted.transpose(2, 0, 1)
    covariance = columns @ columns.conj().swapaxes(1, 2) + np.eye(len(gains))
    captured = (columns.conj() * np.linalg.solve(covariance, columns)).real.sum(axis=1).T
    return captured.clip(0) / (1 - captured).clip(1e-15)
