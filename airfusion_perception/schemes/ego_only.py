"""The lower bound for comparisons: no cooperation."""

from dataclasses import replace

from airfusion_perception.fusion.agents import Agents
from airfusion_perception.fusion.exchange import Exchange
from airfusion_perception.fusion.scheme import PoolingScheme
from airfusion_perception.radio.medium import Medium


class EgoOnly(PoolingScheme):
    """The ego detects from its own point cloud alone."""

    name = "ego_only"
    family = "no radio"
    sends = "nothing"

    def exchange(self, agents: Agents, medium: Medium) -> Exchange:
        return Exchange(self.deliver(replace(agents, helpers=()), agents.voxels.none()))
