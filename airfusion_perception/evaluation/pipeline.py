"""The way of one frame, from what the agents sensed to the ego's boxes."""

from dataclasses import dataclass, replace

import numpy as np

from airfusion_perception.data.pillars import Pillars, voxelise
from airfusion_perception.evaluation.sensing import detect_alone
from airfusion_perception.features.pooling import Pooling
from airfusion_perception.features.received import Received, ReceivedFeatures
from airfusion_perception.fusion.agents import Agents
from airfusion_perception.fusion.exchange import GrantReport, LinkReport
from airfusion_perception.geometry.detections import Detections
from airfusion_perception.link.settings import Radio
from airfusion_perception.model.detector import Detector
from airfusion_perception.radio.medium import Medium


@dataclass(frozen=True)
class Perception:
    """What the ego detects in one frame, and what the link cost."""

    detections: Detections
    report: LinkReport
    grant: GrantReport | None = None  # of an over-the-air scheme


def perceive(model: Detector, agents: Agents, radio: Radio, medium: Medium) -> Perception:
    """Let the scheme bring the helpers' data across `medium`, and detect in what the ego has."""
    exchange = radio.protocol.exchange(agents, medium)
    detections = detect(model, exchange.received, agents.views.pillars if agents.views else None)
    block_voxels = max(radio.channel.subcarriers - radio.link.spare_subcarriers, 1)
    over_the_air = radio.protocol.family == "over the air"
    report = LinkReport.of(exchange, medium, over_the_air, exchange.block_errors(block_voxels))
    return Perception(detections, report, exchange.grant)


def detect(model: Detector, received: Received, sensed: Pillars | None) -> Detections:
    """The ego's boxes. They depend only on what it has received, and on its part of `sensed`."""
    if isinstance(received, Detections):
        return received
    if isinstance(received, Pillars):
        return _detect_in_points(model, received)
    return model.find(received, sensed)


def _detect_in_points(model: Detector, pillars: Pillars) -> Detections:
    """OpenCOOD's early fusion has one cloud. Our encoders read each point from its own sensor."""
    if model.reads_absolute_positions:
        return detect_alone(model, model.voxels(_merged(pillars, model.config.max_points)))
    voxels = model.voxels(pillars)
    own, others = voxels.take(voxels.agent == 0), voxels.take(voxels.agent > 0)
    agents = 1 + len(others.senders())
    return model.find(
        ReceivedFeatures.exactly(own, others, Pooling(model.pooling), agents), pillars
    )


def _merged(pillars: Pillars, max_points: int) -> Pillars:
    """All points as the ego's. The agents take turns to fill a pillar."""
    starts = np.repeat(pillars.count.cumsum() - pillars.count, pillars.count)
    order = np.argsort(np.arange(len(starts)) - starts, kind="stable")
    cell, count, points = voxelise(pillars.points[order], pillars.grid, max_points)
    ego = np.zeros(len(cell), int)
    return replace(
        pillars, origins=pillars.origins[:1], agent=ego, cell=cell, count=count, points=points
    )
