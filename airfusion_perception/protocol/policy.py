"""The choice of a frame's protocol. Every agent can make it, from the mean gains and the grant."""

from dataclasses import dataclass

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

MAX_GRANT_OVERHEAD = 0.25  # of a block's data time. Beyond it, blocks share a short grant
_RUNS_LEFT = 20  # the pairing goes first if the time left would hold no more runs' control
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
        selected = best_that_fit(
            offered, lambda k, cells: any(each.has_time_for(k, cells) for each in candidates)
        )
        listed = first.collect_lists(selected)
        return _quickest(candidates, listed) if len(listed.cell) else (first, None)

    def timing(self, scheme: AirCompDesign, setup: Setup) -> Timing:
        """The form of the grant: in slots, one for each block, or the short one."""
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
        superposition = Superposition(scheme, agents, timing)
        weak = isinstance(timing, ShortGrantTiming)
        if not (weak and scheme.allows_orthogonal and len(timing.senders) <= timing.block_voxels):
            return [superposition]
        if self.pairs_first(timing):
            return [PairingFirst(scheme, agents, timing)]
        return [superposition, Orthogonal(scheme, agents, timing)]

    def pairs_first(self, timing: Timing) -> bool:
        carrier, senders = timing.carrier, timing.senders
        left, snr = carrier.timeline.left("grant"), carrier.mean_snr[senders]
        simple = carrier.channel.antennas == 1 and carrier.settings.airtime_budget_ms is None
        similar = len(senders) > 1 and snr.max() < _SIMILAR_LINKS * snr.min()
        short = left <= _RUNS_LEFT * timing.run_control(len(senders), senders)
        return (
            simple and similar and short and 0 < left <= timing.shannon.timeline.left_in_interval()
        )


def _quickest(candidates: list[Protocol], listed: Voxels) -> tuple[Protocol, Layout]:
    """The ego's choice between superposition and, if it is a candidate, orthogonal access."""
    superposition, *others = candidates
    together, timing = superposition.layout(listed), superposition.timing
    if not others or (together.blocks.shares_voxels and not timing.is_short(together.blocks)):
        return superposition, together
    apart = others[0].layout(listed)
    if timing.frame_time(apart.blocks) <= timing.frame_time(together.blocks):
        return others[0], apart
    return superposition, together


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
