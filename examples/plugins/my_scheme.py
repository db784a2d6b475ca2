"""A whole scheme from outside the package: `scheme=my_scheme.StrongestHelpers`."""

from dataclasses import replace

import numpy as np
from pydantic import Field

from airfusion_perception import Agents, Exchange, FeatureScheme, Medium


class StrongestHelpers(FeatureScheme):
    """Only the helpers with the best links send, with a plain cell number before each voxel."""

    helpers: int = Field(default=2, ge=1)  # a new setting, `link.helpers`
    bits: int | None = None  # one that is there already

    def exchange(self, agents: Agents, medium: Medium) -> Exchange:
        # Every agent knows each link's mean SNR, so all come to the same choice.
        chosen = sorted(agents.helpers, key=lambda k: -medium.mean_snr[k])[: self.helpers]
        offered = self.offer(agents)
        offered = offered.take(np.isin(offered.agent, chosen))

        bits = self.bits or 2
        voxel_bits = agents.grid_cells.bit_length() + bits * offered.values.shape[1]
        voxels = np.bincount(offered.agent, minlength=medium.agents)
        arrived = medium.send("data", voxels * voxel_bits) // voxel_bits

        # Rows are in the order of agents, so this is each row's place in its agent's message.
        place = np.arange(len(offered.agent)) - np.searchsorted(offered.agent, offered.agent)
        sent = offered.take(place < arrived[offered.agent])
        coarse = replace(sent, values=agents.statistics.quantise(sent.values, bits))
        return Exchange(self.deliver(agents, coarse), np.unique(sent.cell), sent=sent)
