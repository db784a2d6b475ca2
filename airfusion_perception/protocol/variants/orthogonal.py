"""The senders are kept apart: each sender of a voxel gets a subcarrier of its own.

Adding a shared voxel in the air saves one subcarrier for one block. Telling the helpers which
voxels they share costs about one bit for every voxel. On a weak link that takes longer than it
saves, so the ego adds the shared voxels itself.
"""

import math
from dataclasses import replace

import numpy as np

from airfusion_perception.features.voxels import Voxels
from airfusion_perception.protocol.blocks import Blocks
from airfusion_perception.protocol.schedule import Layout, Schedule
from airfusion_perception.protocol.variants.base import Protocol


class Orthogonal(Protocol):
    """Analogue OFDMA, with the pairing and the power control of superposition."""

    name = "orthogonal"

    def expects_to_deliver(self, rows: float) -> bool:
        blocks = math.ceil(rows * len(self.timing.senders) / self.timing.block_voxels)
        return self.timing.frame_fits(rows, 0, blocks, runs=1)

    def has_time_for(self, agent: int, rows: float, list_bits: float) -> bool:
        timing, senders = self.timing, len(self.timing.senders)
        blocks = max(rows * senders / timing.block_voxels, 1)
        symbols = blocks * (timing.block_symbols + timing.beam_repeats([agent]))
        runs = 1 + symbols / timing.carrier.channel.coherence_symbols  # one in each interval
        return timing.fits(
            agent, rows, list_bits, symbols + runs * timing.run_control(senders, [agent])
        )

    def layout(self, listed: Voxels) -> Layout:
        order, timing = np.argsort(listed.cell, kind="stable"), self.timing
        blocks = timing.cut(listed.agent[order] == np.arange(listed.agents)[:, None])
        return Layout(listed, np.argsort(order), listed.cell[order], blocks, timing.block_voxels)

    def schedule(self, layout: Layout) -> Schedule | None:
        blocks = self._spread(layout.blocks)
        table_bits, pairing_bits = self.scheme.grant_bits(blocks, layout.cell, self.timing)
        pairing_bits[0] += table_bits  # the table is too short for a message of its own
        return replace(layout, blocks=blocks).in_time(self.timing.reserve(blocks, 0, pairing_bits))

    def _spread(self, blocks: Blocks) -> Blocks:
        """If time is short, use all of it, so that fewer voxels share each sender's power."""
        timing = self.timing
        each = timing.block_symbols + timing.beam_repeats(blocks.senders)
        if not timing.is_short(blocks) or (more := timing.spare_symbols(blocks) // each) < 1:
            return blocks
        places = -(-np.bincount(blocks.subset) // int(len(blocks.mix) + more))
        return Blocks.cut(blocks.sparsity, min(places.sum(), timing.block_voxels), "padded")
