"""An ablation: how much of the gain do the voxel lists carry by themselves?"""

from dataclasses import replace

import numpy as np
import torch

from airfusion_perception.fusion.agents import Agents
from airfusion_perception.fusion.exchange import Exchange
from airfusion_perception.fusion.packets import send_packets
from airfusion_perception.fusion.scheme import FeatureScheme, unheard
from airfusion_perception.fusion.selection import merit
from airfusion_perception.radio.medium import Medium


class FeedbackOnly(FeatureScheme):
    """The voxel lists arrive and no features do. The ego takes those to be zero."""

    name = "feedback_only"
    family = "ablation"

    def exchange(self, agents: Agents, medium: Medium) -> Exchange:
        offered = self.offer(agents)
        no_payload = np.zeros(len(offered.cell))
        listed = offered.take(
            send_packets(offered.agent, offered.cell, merit(offered), no_payload, medium)
        )
        received = self.deliver(agents, replace(listed, values=torch.zeros_like(listed.values)))
        return Exchange(
            replace(received, feature_snr=np.zeros(len(received.cell))),
            left_out=unheard(offered.agent, listed.agent),
        )
