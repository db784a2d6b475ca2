"""The ego's grant for AirComp: each voxel's block and subcarrier, and each block's SNR."""

from dataclasses import dataclass, replace

from numpy.typing import NDArray

from airfusion_perception.fusion.blocks import Blocks
from airfusion_perception.fusion.voxels import Voxels
from airfusion_perception.radio.control import GrantCode
from airfusion_perception.solver import Pairing


@dataclass(frozen=True)
class Schedule:
    """The V voxels that have been given time on the air, before they get subcarriers and power."""

    sent: Voxels  # their senders' rows
    voxel: NDArray  # [rows], which of the V each of them goes on
    cell: NDArray  # [V], ascending. A cell comes once for each sender if those are kept apart
    blocks: Blocks
    block_voxels: int
    interval: NDArray  # [B], the coherence interval of each block
    refused: tuple[int, ...]  # the senders that the ego did not admit
    code: GrantCode
    # That of the only run of blocks, if it was granted ahead of the lists. Each sender then has an
    # SNR of its own.
    pairing: Pairing | None = None

    def in_time(self) -> "Schedule":
        """Without the last blocks, for which `interval` has no entry, and without their voxels."""
        kept = self.blocks.block < len(self.interval)
        if kept.all():
            return self
        rows = kept[self.voxel]
        return replace(
            self,
            sent=self.sent.take(rows),
            voxel=kept.cumsum()[self.voxel[rows]] - 1,
            cell=self.cell[kept],
            blocks=self.blocks.first(len(self.interval)),
        )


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
    boost: NDArray | float = 1.0  # [V], how much louder than gamma a voxel goes if it goes alone

    @property
    def voxel_snr(self) -> NDArray:
        """The SNR of one sender's symbol of unit power on each voxel [V]."""
        return self.snr[self.block] * self.boost
