"""The choice of a frame's protocol. Every agent can make it, from the mean gains and the grant."""

from dataclasses import dataclass

from numpy.typing import NDArray

from airfusion_perception.features.voxels import Voxels
from airfusion_perception.fusion.agents import Agents
from airfusion_perception.fusion.selection import best_that_fit
from airfusion_perception.protocol.aircomp import AirCompDesign
from airfusion_perception.protocol.schedule import Layout
from airfusion_perception.protocol.signal import block_symbols
from airfusion_perception.protocol.timing.base import Setup, Timing
from airfusion_perception.protocol.timing.short_grant import ShortGrantTiming
from airfusion_perception.protocol.timing.slotted import SlotTiming
from airfusion_perception.protocol.variants.base import Protocol
from airfusion_perception.protocol.variants.orthogonal import Orthogonal
from airfusion_perception.protocol.variants.pairing_first import PairingFirst
from airfusion_perception.protocol.variants.superposition import Superposition
from airfusion_perception.radio.channels.base import from_db
from airfusion_perception.radio.medium import Medium, carrier_of

MAX_GRANT_OVERHEAD = 0.25  # relative to a block's data time. Above it, the grant is short
PAIRING_FIRST_MARGIN = 1.05  # the pairing goes first if that is expected to deliver so much more
_SIMILAR_LINKS = from_db(3)


@dataclass(frozen=True)
class Policy:
    """Prefers the paper's superposition, unless another protocol delivers more in time."""

    def collect_feedback(
        self, scheme: AirCompDesign, offered: Voxels, agents: Agents, medium: Medium
    ) -> tuple[Protocol | None, Layout | None]:
        """Choose the protocol and send the lists.

        Returns the protocol, unless nobody has anything to send, and its layout of the voxels,
        unless no list has arrived.
        """
        if not len(offered.cell):
            return None, None
        timing = self.timing(scheme, _setup(scheme, offered, agents, medium))
        candidates = self.candidates(scheme, agents, timing)
        first = candidates[0]  # all candidates send their lists in the same way
        if not first.start():
            return first, None

        def has_time_for(agent: int, cells: NDArray) -> bool:
            list_bits = timing.carrier.list_code.bits(cells)
            return any(each.has_time_for(agent, len(cells), list_bits) for each in candidates)

        selected = best_that_fit(offered, has_time_for)
        listed = first.collect_lists(selected)
        return _quickest(candidates, listed) if len(listed.cell) else (first, None)

    def timing(self, scheme: AirCompDesign, setup: Setup) -> Timing:
        """The timing of the frame: slotted, with a grant for each block, or with a short grant."""
        if setup.medium.channel.slots:
            return SlotTiming(setup)
        timing = Timing(setup)
        if scheme.dealt_blocks and timing.grant_overhead() > MAX_GRANT_OVERHEAD:
            return self.short_grant(timing)
        return timing

    def short_grant(self, usual: Timing) -> Timing:
        timing = ShortGrantTiming(usual.setup)
        timing.send_pilots_first()
        return timing

    def candidates(self, scheme: AirCompDesign, agents: Agents, timing: Timing) -> list[Protocol]:
        """The protocols that are still open when the helpers choose what to list."""
        later: list[Protocol] = [Superposition(scheme, agents, timing)]
        if not scheme.allows_orthogonal or len(timing.senders) > timing.block_voxels:
            return later
        if isinstance(timing, ShortGrantTiming):
            later.append(Orthogonal(scheme, agents, timing))
        if not _may_pair_first(scheme, timing):
            return later
        short = timing if isinstance(timing, ShortGrantTiming) else ShortGrantTiming(timing.setup)
        pairing_first = PairingFirst(scheme, agents, short)
        return [pairing_first] if self.prefers(pairing_first, later) else later

    def prefers(self, pairing_first: PairingFirst, others: list[Protocol]) -> bool:
        """Whether it is expected to deliver clearly more before the deadline than the `others`."""
        rows = max(pairing_first.expected_rows() / PAIRING_FIRST_MARGIN, 1)
        return not any(other.expects_to_deliver(rows) for other in others)


def _may_pair_first(scheme: AirCompDesign, timing: Timing) -> bool:
    """Whether `PairingFirst` applies. It gives all senders equal shares, so needs similar links."""
    carrier, channel = timing.carrier, timing.carrier.channel
    snr = carrier.mean_snr[timing.senders]
    return (
        scheme.dealt_blocks
        and carrier.control_on_air
        and channel.antennas == 1
        and not channel.slots
        and carrier.settings.deadline_ms is not None
        and carrier.settings.airtime_budget_ms is None
        and len(snr) > 1
        and snr.max() < _SIMILAR_LINKS * snr.min()
    )


def _quickest(candidates: list[Protocol], listed: Voxels) -> tuple[Protocol, Layout]:
    """The ego's choice once it has the lists: the first candidate, unless time is short for it."""
    first, timing = candidates[0], candidates[0].timing
    layout = first.layout(listed)
    if len(candidates) == 1 or (layout.blocks.shares_voxels and not timing.is_short(layout.blocks)):
        return first, layout
    choices = [*((other, other.layout(listed)) for other in candidates[1:]), (first, layout)]
    return min(choices, key=lambda choice: timing.frame_time(choice[1].blocks))


def _setup(scheme: AirCompDesign, offered: Voxels, agents: Agents, medium: Medium) -> Setup:
    return Setup(
        medium,
        scheme.possible_senders(agents),
        medium.channel.subcarriers - scheme.spare_subcarriers,
        block_symbols(offered.values.shape[1], scheme.iq),
        "dealt" if scheme.dealt_blocks else "raster",
        scheme.grant_bits_per_voxel,
        reports_loads=scheme.power_control != "nominal" or not carrier_of(medium).perfect,
    )
