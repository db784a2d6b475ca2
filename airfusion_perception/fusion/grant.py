"""The ego's grant for AirComp: each voxel's block and subcarrier, and each block's SNR."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.fusion.voxels import Voxels
from airfusion_perception.solver import Pairing
from airfusion_perception.solver.combining import combiners, pair_with_combiners


@dataclass(frozen=True)
class Blocks:
    """V voxels cut into B blocks, each of which is one VoCa-PPA problem."""

    sparsity: NDArray  # bool [K, V], who transmits on which voxel
    patterns: NDArray  # bool [Q, K], the senders of each homogeneous subset
    subset: NDArray  # [V]
    block: NDArray  # [V]
    place: NDArray  # [V], each voxel's column in its block

    @classmethod
    def cut(cls, sparsity: NDArray, block_voxels: int, dealt: bool) -> "Blocks":
        """Cut in raster order, or deal.

        Neighbours share a pattern, so raster order leaves the pairing little to choose. Dealing
        the voxels round the blocks, one subset after the other, gives every block the same mix.
        """
        voxels, order = sparsity.shape[1], np.lexsort(sparsity)
        columns = sparsity.T[order]
        starts = np.r_[True, (columns[1:] != columns[:-1]).any(axis=1)]
        subset, turn = np.empty((2, voxels), int)
        subset[order], turn[order] = starts.cumsum() - 1, np.arange(voxels)
        if dealt:
            place, block = np.divmod(turn, -(-voxels // block_voxels))
        else:
            block, place = np.divmod(np.arange(voxels), block_voxels)
        return cls(sparsity, columns[starts], subset, block, place)

    def subset_counts(self) -> NDArray:
        """How many voxels of each subset each block holds, [B, Q]."""
        subsets = len(self.patterns)
        size = (self.block.max() + 1) * subsets
        return np.bincount(self.block * subsets + self.subset, minlength=size).reshape(-1, subsets)

    def take(self, keep: NDArray) -> "Blocks":
        """The voxels where the mask `keep` [V] is true."""
        per_voxel = self.subset[keep], self.block[keep], self.place[keep]
        return Blocks(self.sparsity[:, keep], self.patterns, *per_voxel)

    def pair(
        self,
        cost: NDArray,
        block_voxels: int,
        solve: Callable[[NDArray, NDArray], Pairing],
        gains: NDArray | None = None,
    ) -> tuple[NDArray, NDArray, float]:
        """Solve every block under `cost` [B, K, M].

        With `gains` [B, N, K, M] at several antennas, a method that evens out the loads goes on
        under the costs that each subset's combiner leaves. Nothing is then proven.

        Returns each voxel's subcarrier [V], each block's proof [B], and the milliseconds taken.
        """
        blocked = np.zeros((len(cost), len(self.sparsity), block_voxels), bool)
        blocked[self.block, :, self.place] = self.sparsity.T
        started = time.perf_counter()
        pairing = solve(blocked, cost)
        chosen, proven = pairing.subcarrier, pairing.proven & (gains is None)
        if gains is not None and pairing.balanced:
            chosen = np.array(list(map(pair_with_combiners, gains, blocked, chosen)))
        solver_ms = 1e3 * (time.perf_counter() - started)
        # Lemma 2: the voxels of a subset can take its subcarriers in any order. In ascending
        # order, the grant only has to say which subset each subcarrier serves.
        group = self.block * len(self.patterns) + self.subset
        subcarrier = chosen[self.block, self.place]
        subcarrier[np.argsort(group, kind="stable")] = subcarrier[np.lexsort((subcarrier, group))]
        return subcarrier, proven, solver_ms

    def combiners(self, gains: NDArray, subcarrier: NDArray) -> NDArray:
        """The ego's weights [B, N, M] for `gains` [B, N, K, M]. They are 0 where no voxel goes."""
        weights = np.zeros(gains.shape[:2] + gains.shape[3:], complex)
        paired = gains[self.block, :, :, subcarrier].swapaxes(1, 2)
        weights[self.block, :, subcarrier] = combiners(paired, self.sparsity.T)
        return weights

    def loads(self, cost: NDArray, subcarrier: NDArray, energy: NDArray) -> NDArray:
        """Lemma 1: the power in mW that each sender needs in each block for an SNR of 1, [B, K].

        Args:
            cost: [B, K, M], N0 / |h|^2.
            subcarrier: [V].
            energy: [N, S], |x|^2 for each true entry of `sparsity`, in row order. With S > 1
                OFDM symbols, the load is that of the dearest.
        """
        agent, voxel = np.nonzero(self.sparsity)
        block, (blocks, agents, _) = self.block[voxel], cost.shape
        spent = cost[block, agent, subcarrier[voxel]] * energy.clip(1e-30).T
        loads = [np.bincount(block * agents + agent, symbol, blocks * agents) for symbol in spent]
        return np.max(loads, axis=0).reshape(blocks, agents)


@dataclass(frozen=True)
class Schedule:
    """The V voxels that have been given time on the air, before they get subcarriers and power."""

    sent: Voxels  # their senders' rows
    cell: NDArray  # [V], ascending
    blocks: Blocks
    block_voxels: int
    interval: NDArray  # [B], the coherence interval of each block
    refused: tuple[int, ...]  # the senders that the ego did not admit


@dataclass(frozen=True)
class Grant:
    """Where and how loud V voxels go over the air, in B blocks."""

    sparsity: NDArray  # bool [K, V], who transmits on which voxel
    block: NDArray  # [V]
    subcarrier: NDArray  # [V]
    interval: NDArray  # [B], the coherence interval of each block
    snr: NDArray  # [B], the paper's gamma: the SNR of one sender's symbol of unit power
    cost: NDArray  # [B, K, M], N0 / |h|^2 in mW as the ego knows it
    proven: NDArray  # bool [B]; empty unless the solver searched for a proof
    solver_ms: float
    combiner: NDArray | None = None  # [B, N, M], the weights w of several antennas; h is then w^H h
    capped: bool = False  # the SNR rests on the ego's guess, so each sender caps its own power
