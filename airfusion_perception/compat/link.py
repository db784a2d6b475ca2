"""The `link.` switches that turn off a later improvement, so that earlier results can be repeated.

Unfinished runs of version 0.1 resume with all of them off.
"""

from dataclasses import dataclass

from numpy.typing import NDArray
from pydantic import Field

from airfusion_perception.common.settings import Settings
from airfusion_perception.fusion.agents import Agents
from airfusion_perception.fusion.scheme import Scheme
from airfusion_perception.protocol.aircomp import AirCompDesign
from airfusion_perception.protocol.blocks import Blocks
from airfusion_perception.protocol.policy import Policy
from airfusion_perception.protocol.timing.base import Timing
from airfusion_perception.protocol.timing.short_grant import ShortGrantTiming
from airfusion_perception.protocol.variants.base import Protocol
from airfusion_perception.protocol.variants.pairing_first import PairingFirst
from airfusion_perception.protocol.variants.superposition import Superposition
from airfusion_perception.radio.channels.base import Channel
from airfusion_perception.radio.control import ListCode
from airfusion_perception.radio.links.carrier import Carrier
from airfusion_perception.radio.links.shannon.carrier import ShannonCarrier

_MOST_RUNS = 20  # the pairing went first if the time left was at most so many runs' control


class OldSwitches(Settings):
    short_lists: bool = Field(
        default=True, description="If false, voxel lists always use the longer of their two codes."
    )
    keep_assignment: bool = Field(
        default=True,
        description="If false, the ego grants the subcarriers again for each digital message.",
    )
    short_grant: bool = Field(
        default=True,
        description="If false, each block has its own grant even on a weak link, and the protocol "
        "is always superposition.",
    )
    padded_blocks: bool = Field(
        default=True,
        description="If false, blocks under a short grant are not padded to share one pairing, "
        "and the protocol is always superposition.",
    )
    pilots_first: bool = Field(
        default=True,
        description="If false, the pilots for the data follow the voxel lists, and the pairing is "
        "never sent before the lists.",
    )

    def policy(self) -> Policy:
        """With any switch off, the protocol is chosen by the rules of the earlier releases."""
        return Policy() if all(on for _, on in self) else _OldPolicy(self)

    def adapt(self, carrier: Carrier) -> Carrier:
        if not self.short_lists:
            carrier.list_code = ListCode()
        if not self.keep_assignment and isinstance(carrier, ShannonCarrier):
            carrier.granted = _NothingKept()
        return carrier

    def acts(self, name: str, scheme: Scheme, channel: Channel, control_mbps: float | None) -> bool:
        """Whether the switch `name` has an effect."""
        has_radio = scheme.family != "no radio"
        dealt = isinstance(scheme, AirCompDesign) and scheme.dealt_blocks
        return {
            "short_lists": has_radio and scheme.sends != "boxes" and control_mbps is None,
            "keep_assignment": has_radio and not channel.slots,
            "short_grant": dealt,
        }.get(name, dealt and self.short_grant)

    def allow_orthogonal(self, scheme: Scheme) -> bool:
        """Whether `link.senders_apart` can have an effect beside these switches."""
        dealt = isinstance(scheme, AirCompDesign) and scheme.dealt_blocks
        return dealt and self.short_grant and self.padded_blocks


class _NothingKept(dict):
    """The ego has to grant an assignment of subcarriers again for each message."""

    def __setitem__(self, key: object, value: object) -> None:
        pass


class _UnpaddedTiming(ShortGrantTiming):
    def cut(self, sparsity: NDArray) -> Blocks:
        return Blocks.cut(sparsity, self.block_voxels, "repeated")


@dataclass(frozen=True)
class _OldPolicy(Policy):
    switches: OldSwitches

    def short_grant(self, usual: Timing) -> Timing:
        if not self.switches.short_grant:
            return usual
        timing = (ShortGrantTiming if self.switches.padded_blocks else _UnpaddedTiming)(usual.setup)
        if self.switches.pilots_first:
            timing.send_pilots_first()
        return timing

    def candidates(self, scheme: AirCompDesign, agents: Agents, timing: Timing) -> list[Protocol]:
        if not self.switches.padded_blocks:
            return [Superposition(scheme, agents, timing)]
        return super().candidates(scheme, agents, timing)

    def prefers(self, pairing_first: PairingFirst, others: list[Protocol]) -> bool:
        """The pairing went first only with a short grant, in a frame of one coherence interval."""
        timing = others[0].timing
        timeline, senders = timing.shannon.timeline, timing.senders
        if not (self.switches.pilots_first and isinstance(timing, ShortGrantTiming)):
            return False
        longest = _MOST_RUNS * timing.run_control(len(senders), senders)
        return 0 < timeline.left("grant") <= min(longest, timeline.left_in_interval())
