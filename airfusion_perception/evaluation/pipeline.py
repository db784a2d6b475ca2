"""The way of one frame, from what the agents sensed to the ego's boxes."""

from dataclasses import dataclass

from airfusion_perception.data.pillars import Pillars
from airfusion_perception.features.received import Received
from airfusion_perception.fusion.agents import Agents
from airfusion_perception.fusion.exchange import GrantReport, LinkReport
from airfusion_perception.geometry.detections import Detections
from airfusion_perception.link.settings import Radio
from airfusion_perception.model.base import CooperativeModel
from airfusion_perception.radio.medium import Medium


@dataclass(frozen=True)
class Perception:
    """What the ego detects in one frame, and what the link cost."""

    detections: Detections
    report: LinkReport
    grant: GrantReport | None = None  # of an over-the-air scheme


def perceive(model: CooperativeModel, agents: Agents, radio: Radio, medium: Medium) -> Perception:
    """Let the scheme bring the helpers' data across `medium`, and detect in what the ego has."""
    exchange = radio.protocol.exchange(agents, medium)
    detections = detect(model, exchange.received, agents.views.pillars if agents.views else None)
    block_voxels = max(radio.channel.subcarriers - radio.link.spare_subcarriers, 1)
    over_the_air = radio.protocol.family == "over the air"
    report = LinkReport.of(exchange, medium, over_the_air, exchange.block_errors(block_voxels))
    return Perception(detections, report, exchange.grant)


def detect(model: CooperativeModel, received: Received, sensed: Pillars | None) -> Detections:
    """The ego's boxes. They depend only on what it has received, and on its part of `sensed`."""
    if isinstance(received, Detections):
        return received
    if isinstance(received, Pillars):
        return model.find_in_points(received)
    return model.find(received, sensed)
