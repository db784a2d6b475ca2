"""The interface of the three protocols."""

from abc import ABC, abstractmethod
from typing import ClassVar

from numpy.typing import NDArray

from airfusion_perception.features.voxels import Voxels
from airfusion_perception.fusion.agents import Agents
from airfusion_perception.protocol.aircomp import AirCompDesign
from airfusion_perception.protocol.pairing import Assignment, pair_voxels
from airfusion_perception.protocol.power import GuessedLoads, PowerControl
from airfusion_perception.protocol.schedule import Layout, Schedule
from airfusion_perception.protocol.timing.base import Timing


class Protocol(ABC):
    """One frame's arrangement of the feedback, the grant and the data.

    Its methods are called in the order in which they stand here.
    """

    name: ClassVar[str]

    def __init__(self, scheme: AirCompDesign, agents: Agents, timing: Timing) -> None:
        self.scheme, self.agents, self.timing = scheme, agents, timing

    @abstractmethod
    def expects_to_deliver(self, rows: float) -> bool:
        """Whether every helper can expect to get so many rows through before the deadline."""

    def start(self) -> bool:
        """Send whatever has to precede the lists. False if that misses the deadline."""
        return True

    @abstractmethod
    def has_time_for(self, agent: int, rows: float, list_bits: float) -> bool:
        """Whether a helper should send a list of this size, if all others list as many rows."""

    def collect_lists(self, selected: Voxels) -> Voxels:
        """Send the lists, and return the rows that the ego has heard of and admits."""
        listed = self.scheme.feedback(selected, self.timing)
        return self.scheme.admit(listed, self.timing) if len(listed.cell) else listed

    @abstractmethod
    def layout(self, listed: Voxels) -> Layout:
        """Put the rows on voxels, and the voxels into blocks."""

    @abstractmethod
    def schedule(self, layout: Layout) -> Schedule | None:
        """Reserve time for the grant and the data. None if no block meets the deadline."""

    def pair(self, schedule: Schedule, sender_power: NDArray) -> Assignment:
        """Give each voxel a subcarrier."""
        return pair_voxels(schedule, sender_power, self.timing.carrier, self.scheme.pair)

    def power_control(self, assignment: Assignment) -> PowerControl:
        """The procedure by which the agents agree on the SNRs."""
        carrier = self.timing.carrier
        kind = GuessedLoads if carrier.channel.slots else PowerControl
        return kind.of(assignment, carrier, self.timing.code, self.scheme.iq)
