"""The upper bound for comparisons: an ideal link."""

import numpy as np

from airfusion_perception.fusion.agents import Agents
from airfusion_perception.fusion.exchange import Exchange
from airfusion_perception.fusion.scheme import PoolingScheme
from airfusion_perception.radio.medium import Medium


class Perfect(PoolingScheme):
    """The ego gets all voxels exactly, with no channel, no selection and no airtime."""

    name = "perfect"
    family = "no radio"

    def exchange(self, agents: Agents, medium: Medium) -> Exchange:
        rows = agents.voxels.take(np.isin(agents.voxels.agent, agents.helpers))
        received = self.deliver(agents, rows)
        return Exchange(received, received.cell)
