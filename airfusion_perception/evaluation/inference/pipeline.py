"""The steps from what the agents sensed to the ego's boxes: the exchange, then the detection."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

from airfusion_perception.data.frames import Frame
from airfusion_perception.data.pillars import Pillars
from airfusion_perception.features.received import Received, ReceivedFeatures
from airfusion_perception.fusion.agents import Agents
from airfusion_perception.fusion.exchange import GrantReport, LinkReport
from airfusion_perception.geometry.detections import Detections
from airfusion_perception.geometry.grid import Range
from airfusion_perception.link.settings import Radio
from airfusion_perception.model.base import CooperativeModel
from airfusion_perception.radio.medium import Medium


@dataclass(frozen=True)
class Perception:
    """What the ego detects in one frame, and what the link cost."""

    detections: Detections
    report: LinkReport
    grant: GrantReport | None = None  # of an over-the-air scheme


# One frame's result, given an operating point's `max_agents`, its radio and its medium
Perceiver = Callable[[int, Radio, Medium], Perception]


@runtime_checkable
class EndToEndModel(Protocol):
    """A model that runs the link inside its own forward pass, and so cannot be split at it."""

    def perceiver(self, frame: Frame, pillars: Pillars, range_m: Range) -> Perceiver:
        """Prepare a frame for any number of operating points. Boxes count within `range_m`."""


@dataclass(frozen=True)
class Delivery:
    """What the ego has after the exchange, before it runs its network."""

    received: Received
    sensed: Pillars | None  # all agents' points, of which a second stage reads the ego's
    report: LinkReport
    grant: GrantReport | None


def perceive(model: CooperativeModel, agents: Agents, radio: Radio, medium: Medium) -> Perception:
    """Let the scheme bring the helpers' data across `medium`, and detect in what the ego has."""
    return detect_all(model, [deliver(agents, radio, medium)])[0]


def deliver(agents: Agents, radio: Radio, medium: Medium) -> Delivery:
    """Play the radio's scheme on `medium`, and measure what it cost."""
    exchange = radio.protocol.exchange(agents, medium)
    block_voxels = max(radio.channel.subcarriers - radio.link.spare_subcarriers, 1)
    over_the_air = radio.protocol.family == "over the air"
    report = LinkReport.of(exchange, medium, over_the_air, exchange.block_errors(block_voxels))
    sensed = agents.views.pillars if agents.views else None
    return Delivery(exchange.received, sensed, report, exchange.grant)


def detect_all(model: CooperativeModel, deliveries: Sequence[Delivery]) -> list[Perception]:
    """The ego's boxes after each delivery. Features from the same clouds form one batch."""
    found: dict[int, Detections] = {}
    batches: dict[int, dict[int, ReceivedFeatures]] = defaultdict(dict)
    for number, delivery in enumerate(deliveries):
        if isinstance(delivery.received, Detections):
            found[number] = delivery.received
        elif isinstance(delivery.received, Pillars):
            found[number] = model.find_in_points(delivery.received)
        else:
            batches[id(delivery.sensed)][number] = delivery.received
    for batch in batches.values():
        sensed, egos = deliveries[next(iter(batch))].sensed, [0] * len(batch)
        found |= zip(batch, model.find_all(list(batch.values()), sensed, egos), strict=True)
    return [Perception(found[n], own.report, own.grant) for n, own in enumerate(deliveries)]
