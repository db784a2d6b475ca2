"""A frame's voxels cut into blocks, each of which is one VoCa-PPA problem."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.solver import Pairing
from airfusion_perception.solver.combining import combiners, pair_with_combiners

Cut = Literal["raster", "dealt", "repeated", "padded"]


@dataclass(frozen=True)
class Blocks:
    """V voxels in B blocks."""

    sparsity: NDArray  # bool [K, V], who transmits on which voxel
    patterns: NDArray  # bool [Q, K], the senders of each homogeneous subset
    subset: NDArray  # [V]
    block: NDArray  # [V]
    place: NDArray  # [V], each voxel's column in its block
    # [B], ascending. Blocks with the same mix have the same subsets in the same columns, though
    # the later ones may leave some columns empty.
    mix: NDArray

    @classmethod
    def cut(cls, sparsity: NDArray, block_voxels: int, how: Cut) -> "Blocks":
        """Cut the voxels of `sparsity` [K, V] into blocks of at most `block_voxels`.

        - `raster` keeps their order. Neighbours have the same senders, so the pairing gains little.
        - `dealt` deals each subset's voxels to the blocks in turn, so all have a similar mix.
        - `repeated` makes runs of blocks with exactly the same mix, which can share a grant.
        - `padded` makes all blocks one such run, at the cost of subcarriers that stay idle.
        """
        voxels, order = sparsity.shape[1], np.lexsort(sparsity)
        columns = sparsity.T[order]
        starts = np.r_[True, (columns[1:] != columns[:-1]).any(axis=1)]
        subset, turn = np.empty((2, voxels), int)
        subset[order], turn[order] = starts.cumsum() - 1, np.arange(voxels)
        mix = np.arange(-(-voxels // block_voxels))
        if how == "raster":
            block, place = np.divmod(np.arange(voxels), block_voxels)
        elif how == "dealt":
            place, block = np.divmod(turn, len(mix))
        elif how == "padded":
            block, place, mix = _pad_one_mix(np.bincount(subset), block_voxels)
            block, place = block[turn], place[turn]
        else:
            # Blocks are filled no more than necessary, since an idle subcarrier avoids a fade.
            block, place, mix = _repeat_mixes(np.bincount(subset), -(-voxels // len(mix)))
            block, place = block[turn], place[turn]
        return cls(sparsity, columns[starts], subset, block, place, mix)

    @cached_property
    def entry_agent(self) -> NDArray:
        """The sender of each *entry*: a true element of `sparsity`, counted in row order."""
        return np.repeat(np.arange(len(self.sparsity)), self.sparsity.sum(axis=1))

    @cached_property
    def entry_voxel(self) -> NDArray:
        """The voxel of each entry."""
        return np.flatnonzero(self.sparsity) % self.sparsity.shape[1]

    @property
    def senders(self) -> list[int]:
        return np.flatnonzero(self.patterns.any(axis=0)).tolist()

    @property
    def shares_voxels(self) -> bool:
        """Whether any voxel has two or more senders."""
        return bool(self.patterns.sum() > len(self.patterns))

    def runs(self, interval: NDArray) -> tuple[NDArray, NDArray]:
        """The blocks of one mix in one coherence `interval` [B] share their pairing and their SNR.

        Returns the first block of each such run [R], and each block's run [B].
        """
        opens = np.r_[True, (np.diff(self.mix) != 0) | (np.diff(interval) != 0)]
        return np.flatnonzero(opens), opens.cumsum() - 1

    def subset_counts(self) -> NDArray:
        """How many voxels of each subset each block holds, [B, Q]."""
        subsets = len(self.patterns)
        size = len(self.mix) * subsets
        return np.bincount(self.block * subsets + self.subset, minlength=size).reshape(-1, subsets)

    def first(self, blocks: int) -> "Blocks":
        """The first `blocks` blocks, with their voxels."""
        keep = self.block < blocks
        per_voxel = self.subset[keep], self.block[keep], self.place[keep]
        return Blocks(self.sparsity[:, keep], self.patterns, *per_voxel, self.mix[:blocks])

    def pair(
        self,
        cost: NDArray,
        interval: NDArray,
        block_voxels: int,
        solve: Callable[[NDArray, NDArray], Pairing],
        gains: NDArray | None = None,
    ) -> tuple[NDArray, NDArray, float]:
        """Solve every run of blocks under `cost` [B, K, M].

        With `gains` [B, N, K, M] at several antennas, a method that balances the loads continues
        with the costs after each subset's combiner. The result is then not proven optimal.

        Returns each voxel's subcarrier [V], each block's proof [B], and the milliseconds taken.
        """
        blocked = np.zeros((len(cost), len(self.sparsity), block_voxels), bool)
        blocked[self.block, :, self.place] = self.sparsity.T
        started, (firsts, run) = time.perf_counter(), self.runs(interval)
        blocked = blocked[firsts]
        pairing = solve(blocked, cost[firsts])
        chosen, proven = pairing.subcarrier, pairing.proven[run] & (gains is None)
        if gains is not None and pairing.balanced:
            chosen = np.array(list(map(pair_with_combiners, gains[firsts], blocked, chosen)))
        solver_ms = 1e3 * (time.perf_counter() - started)
        # Lemma 2: the voxels of a subset can take its subcarriers in any order. In ascending
        # order, the grant only has to say which subset each subcarrier serves.
        group = self.block * len(self.patterns) + self.subset
        subcarrier = chosen[run[self.block], self.place]
        subcarrier[np.argsort(group, kind="stable")] = subcarrier[np.lexsort((subcarrier, group))]
        # The later blocks of a run have its first block's subcarriers, and may leave some idle.
        opening, granted = np.isin(self.block, firsts), np.empty_like(chosen)
        granted[run[self.block[opening]], self.place[opening]] = subcarrier[opening]
        return granted[run[self.block], self.place], proven, solver_ms

    def combiners(self, gains: NDArray, subcarrier: NDArray) -> NDArray:
        """The ego's weights [B, N, M] for `gains` [B, N, K, M]. They are 0 where no voxel goes."""
        weights = np.zeros(gains.shape[:2] + gains.shape[3:], complex)
        paired = gains[self.block, :, :, subcarrier].swapaxes(1, 2)
        weights[self.block, :, subcarrier] = combiners(paired, self.sparsity.T)
        return weights

    def of_entries(self, table: NDArray, subcarrier: NDArray) -> NDArray:
        """Each entry's value in a `table` [B, K, M, ...], if the voxels have these subcarriers."""
        voxel = self.entry_voxel
        return table[self.block[voxel], self.entry_agent, subcarrier[voxel]]

    def sender_means(self, values: NDArray) -> NDArray:
        """Each sender's mean [K] of `values` [entries]."""
        entries = self.sparsity.sum(axis=1)
        return np.bincount(self.entry_agent, values, len(entries)) / entries.clip(1)

    def sender_sums(self, values: NDArray) -> NDArray:
        """Each sender's sum of `values` [entries, S] in each block, [B, K, S]."""
        shape = len(self.mix), len(self.sparsity)
        place = self.block[self.entry_voxel] * shape[1] + self.entry_agent
        sums = [np.bincount(place, column, shape[0] * shape[1]) for column in values.T]
        return np.stack(sums, axis=-1).reshape(*shape, -1)


def _pad_one_mix(sizes: NDArray, block_voxels: int) -> tuple[NDArray, NDArray, NDArray]:
    """The fewest blocks such that each subset has the same places in all of them.

    There must be no more subsets than places. The result is as for `_repeat_mixes`.
    """
    blocks = -(-sizes.sum() // block_voxels)
    while (places := -(-sizes // blocks)).sum() > block_voxels:
        blocks += 1
    turn, block = np.divmod(np.arange(sizes.sum()) - (sizes.cumsum() - sizes).repeat(sizes), blocks)
    return block, (places.cumsum() - places).repeat(sizes) + turn, np.zeros(blocks, int)


def _repeat_mixes(sizes: NDArray, block_voxels: int) -> tuple[NDArray, NDArray, NDArray]:
    """Fill blocks from subsets of these `sizes` [Q], repeating each mix as often as possible.

    A mix divides a block's places among the subsets by D'Hondt's method, which maximises the
    number of repetitions.

    Returns the block and the place of each voxel [V], subset by subset, and each block's mix [B].
    """
    left, mixes, repeats = sizes.copy(), [], []
    while left.any():
        quotients = (left[:, None] / np.arange(1, block_voxels + 1)).ravel()
        best = np.argsort(-quotients, kind="stable")[: min(block_voxels, left.sum())]
        mixes.append(np.bincount(best // block_voxels, minlength=len(left)))
        repeats.append(int(quotients[best[-1]]))
        left -= repeats[-1] * mixes[-1]
    counts = np.repeat(mixes, repeats, axis=0)
    # A subset's voxels are interleaved over its blocks, so that losing a block loses no whole car.
    subset, turn, block = np.nonzero(np.arange(block_voxels)[:, None] < counts.T[:, None])
    place = (counts.cumsum(axis=1) - counts)[block, subset] + turn
    return block, place, np.repeat(np.arange(len(mixes)), repeats)
