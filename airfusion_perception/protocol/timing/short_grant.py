"""The short grant, for weak links on which a block's own grant would take too long.

Two blocks with the same mix of subsets in the same coherence interval are the same pairing
problem. The blocks are therefore cut so that they repeat, and each run of equal blocks shares one
pairing, one load for each sender and one SNR. The levels take a shorter code as well.
"""

import math

from numpy.typing import NDArray

from airfusion_perception.protocol.blocks import Blocks
from airfusion_perception.protocol.timing.base import Timing
from airfusion_perception.radio.control import GrantCode, ShortGrantCode

_RUNS = 1.2  # B repeated blocks form about _RUNS * sqrt(B) runs


class ShortGrantTiming(Timing):
    def send_pilots_first(self) -> None:
        """Send the data's pilots before the lists and the grant, which then go faster too."""
        self.carrier.send_pilots(self.senders, self.pilot_repeats(self.senders))
        self._expect_rates()

    def cut(self, sparsity: NDArray) -> Blocks:
        """Repeated blocks, or one padded run of blocks if that is expected to be quicker."""
        blocks = Blocks.cut(sparsity, self.block_voxels, "repeated")
        if len(blocks.patterns) > self.block_voxels:
            return blocks
        padded = Blocks.cut(sparsity, self.block_voxels, "padded")
        return min(blocks, padded, key=self.block_time)

    def _grant_code(self) -> GrantCode:
        return ShortGrantCode()

    def runs_per_block(self, blocks: float) -> float:
        return _RUNS / math.sqrt(max(blocks, _RUNS**2))
