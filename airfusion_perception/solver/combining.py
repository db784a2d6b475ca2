"""Receive combining for an ego with several antennas, optimised together with the pairing.

On each subcarrier, the ego weights its N antennas with a unit vector w, and sender k's cost is 1 /
|w^H h_k|^2. In this module, `gains` are the channel h divided by the noise amplitude.
"""

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.common.jit import compiled
from airfusion_perception.solver.subsets import find_subsets, swap_subsets

_STEPS = 8
_MIN_POWER = 1e-60  # an |h|^2 or |w^H h|^2 below this counts as zero


def pair_with_combiners(gains: NDArray, sparsity: NDArray, start: NDArray) -> NDArray:
    """Improve one block's pairing by swaps, using the costs after each subset's combiner.

    Args:
        gains: complex [N, K, M].
        sparsity: bool [K, V].
        start: [V], each voxel's subcarrier.
    """
    _, agents, size = gains.shape
    square = np.zeros((agents, size), bool)
    square[:, : len(start)] = sparsity
    patterns, subset = find_subsets(square)
    whole = np.r_[start, np.flatnonzero(np.bincount(start, minlength=size) == 0)]
    cost = _subset_costs(gains.T.astype(complex, order="C"), patterns)
    return swap_subsets(patterns, subset, cost, whole)[: len(start)]


def combiners(gains: NDArray, senders: NDArray) -> NDArray:
    """For `gains` [V, K, N], the w [V, N] that minimises the total cost of `senders` [V, K]."""
    return _combiners(gains.astype(complex, order="C"), senders.astype(bool, order="C"))


@compiled()
def _combiners(gains: NDArray, senders: NDArray) -> NDArray:
    voxels, agents, antennas = gains.shape
    w, gradient = np.empty((voxels, antennas), np.complex128), np.empty(antennas, np.complex128)
    cost = np.empty(agents)
    for v in range(voxels):
        _combine(gains[v], senders[v], w[v], gradient, cost)
    return w


@compiled()
def _subset_costs(gains: NDArray, patterns: NDArray) -> NDArray:
    """The senders' costs [M, Q, K], from `gains` [M, K, N] and the subsets' `patterns` [Q, K]."""
    size, agents, antennas = gains.shape
    w, gradient = np.empty(antennas, np.complex128), np.empty(antennas, np.complex128)
    cost = np.zeros((size, len(patterns), agents))
    for m in range(size):
        for q in range(len(patterns)):
            _combine(gains[m], patterns[q], w, gradient, cost[m, q])
    return cost


@compiled(fastmath={"contract", "reassoc", "arcp"})
def _combine(h: NDArray, senders: NDArray, w: NDArray, gradient: NDArray, cost: NDArray) -> None:
    """Fill the combiner `w` [N] for `h` [K, N], and the senders' `cost` [K]. `gradient` is scratch.

    The start is the phase-aligned sum of the channels that is optimal if they are orthogonal, which
    for one sender is maximum-ratio combining. Gradient descent then refines it.
    """
    agents, antennas = h.shape
    w[:], heard = 0, 0
    for k in range(agents):
        if not senders[k]:
            continue
        power, overlap = 0.0, 0j
        for n in range(antennas):
            power += h[k, n].real ** 2 + h[k, n].imag ** 2
            overlap += h[k, n].conjugate() * w[n]
        if power > _MIN_POWER:
            length = np.sqrt(overlap.real**2 + overlap.imag**2)
            turn = overlap * (1 / length) if length > 0 else 1 + 0j
            turn *= 1 / np.sqrt(power * np.sqrt(power))
            for n in range(antennas):
                w[n] += turn * h[k, n]
            heard += 1
    if not heard:
        w[0] = 1
    before = np.inf
    for step in range(_STEPS + 1):
        power = total = 0.0
        for n in range(antennas):
            power += w[n].real ** 2 + w[n].imag ** 2
        scale = 1 / np.sqrt(power)
        for n in range(antennas):
            w[n], gradient[n] = w[n] * scale, 0
        for k in range(agents):
            if not senders[k]:
                continue
            combined = 0j
            for n in range(antennas):
                combined += h[k, n].conjugate() * w[n]
            power = combined.real**2 + combined.imag**2
            cost[k] = 1 / max(power, _MIN_POWER)
            if power > _MIN_POWER:
                total += cost[k]
                combined *= cost[k] ** 2
                for n in range(antennas):
                    gradient[n] += combined * h[k, n]
        if heard < 2 or step == _STEPS or not 0 < total < 0.998 * before:
            return
        # For orthogonal channels, a quarter of the way is Newton's step.
        before, scale = total, 0.25 / total
        for n in range(antennas):
            w[n] = 0.75 * w[n] + scale * gradient[n]
