"""The timing of AirComp: estimates of what fits the deadline, and the reservation of airtime."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.protocol.blocks import Blocks, Cut
from airfusion_perception.radio import control
from airfusion_perception.radio.channels.base import from_db
from airfusion_perception.radio.links.shannon.carrier import ShannonCarrier
from airfusion_perception.radio.medium import Medium, carrier_of

SENDERS_PER_VOXEL = 1.15  # the mean overlap that helpers assume for their lists
_LIST_TIME_SHARE = 0.7  # the most of the time left that the ego waits for lists
_WANTED_PILOT_SNR = from_db(20)  # the inversion error is about one over this
_MAX_PILOT_SHARE = 0.1  # of the coherence interval or the deadline, in each direction
_MESSAGES_PER_INTERVAL = 3  # the pairing, the loads and the SNRs each end on a whole symbol


@dataclass(frozen=True)
class Setup:
    """What all agents know of a frame before anything is sent."""

    medium: Medium
    senders: list[int]  # all who may send
    block_voxels: int  # the size of a block in subcarriers
    block_symbols: int  # and in OFDM symbols
    cut: Cut
    # For a number of senders, the grant's expected bits for a voxel: once, and in the pairing
    grant_bits_per_voxel: Callable[[int], tuple[float, float]]
    reports_loads: bool  # False if the CSI is perfect and all symbols count as unit power


class Timing:
    """The times of a frame without slots in which each block has its own grant, in OFDM symbols.

    The estimates use only the mean gains, so all agents compute the same values.
    """

    def __init__(self, setup: Setup) -> None:
        self.setup, self.medium, self.senders = setup, setup.medium, setup.senders
        self.block_voxels, self.block_symbols = setup.block_voxels, setup.block_symbols
        self.carrier = carrier = carrier_of(setup.medium)
        self.code = self._grant_code()
        self._expect_rates()
        self._load_bits = self.code.level_bits * setup.reports_loads
        self._slack = _MESSAGES_PER_INTERVAL * carrier.control_on_air
        self._span = min(carrier.channel.coherence_symbols, carrier.timeline.left("pilots"))
        self._after_pilots = carrier.symbols_after_pilots(
            self.senders, self.pilot_repeats(self.senders)
        )
        self._at_start = self._usable_symbols(self.senders)
        # Each sender has an equal share of the airtime budget, however little the lists overlap.
        self._max_cells = math.inf
        if carrier.settings.airtime_budget_ms is not None:
            blocks = carrier.timeline.left("data") // self.block_symbols
            self._max_cells = blocks * self.block_voxels // len(self.senders)

    @property
    def shannon(self) -> ShannonCarrier:
        """The carrier, for operations that exist only on a link without slots."""
        assert isinstance(self.carrier, ShannonCarrier)
        return self.carrier

    def pilot_repeats(self, senders: list[int]) -> int:
        """The pilot symbols that the weakest sender needs to invert its channel, within limits."""
        wanted = _WANTED_PILOT_SNR / self.carrier.pilot_snr[senders].min().clip(1e-30)
        return max(math.ceil(min(wanted, _MAX_PILOT_SHARE * self._span)), 1)

    def beam_repeats(self, senders: list[int]) -> int:
        """The pilots per block through its combiners: 0 with one antenna, at most half a block."""
        antennas = self.carrier.channel.antennas
        if antennas == 1:
            return 0
        wanted = 1 if self.carrier.perfect else self.pilot_repeats(senders) / antennas
        return math.ceil(min(wanted, self.block_symbols / 2))

    def run_control(self, senders: int, links: list[int]) -> float:
        """The control time of a run of blocks (pairing, loads, SNR) on the worst of `links`."""
        pairing = self.block_voxels * self.setup.grant_bits_per_voxel(senders)[1]
        down = (pairing + self.code.level_bits) / self._downlink[links].min()
        return down + self._load_bits / self._uplink[links].min()

    def grant_overhead(self) -> float:
        """A block's control time over its data time. It is 0 if nothing limits the band's time."""
        if self._at_start == math.inf or not self.carrier.control_on_air:
            return 0
        return self.run_control(len(self.senders), self.senders) / self.block_symbols

    def list_symbols(self) -> float:
        """The time after which the ego stops waiting for voxel lists."""
        return _LIST_TIME_SHARE * self.medium.symbols_left("feedback")

    def has_time_for(self, agent: int, rows: float, list_bits: float) -> bool:
        """Whether so many rows can be superposed, if all helpers list as many."""
        if self._at_start == math.inf:
            return rows <= self._max_cells
        senders = len(self.senders)
        blocks = max(rows * max(senders / SENDERS_PER_VOXEL, 1) / self.block_voxels, 1)
        return self.fits(
            agent, rows, list_bits, blocks * self._mean_block_time(blocks, senders, [agent])
        )

    def fits(self, agent: int, rows: float, list_bits: float, sending: float) -> bool:
        """Whether the deadline holds this list, the grant's start and `sending` symbols."""
        if rows > self._max_cells:
            return False
        list_bits += self.code.level_bits
        grant = 2 * control.HEADER_BITS / self._downlink[agent]
        return list_bits / self._uplink[agent] + grant + sending <= self._at_start

    def frame_fits(self, rows: float, subset_bits: float, blocks: int, runs: float) -> bool:
        """Whether a whole frame is expected to meet the deadline, if each helper lists `rows`.

        Unlike a helper that sizes its list, this counts whole symbols and whole blocks: a short
        frame that is one symbol late loses all of its data.
        """
        senders, code = self.senders, self.code
        up, down = (rate[senders].min() for rate in (self._uplink, self._downlink))
        once, each = self.carrier.list_code.typical_bits
        symbols = math.ceil((once + each * rows) / up) + blocks * self.block_symbols
        symbols += math.ceil((2 * control.HEADER_BITS + subset_bits) / down)
        pairing = self.block_voxels * self.setup.grant_bits_per_voxel(len(senders))[1]
        messages = pairing / down, self._load_bits / up, code.level_bits / down
        intervals = math.ceil(
            (symbols + runs * sum(messages)) / self.carrier.channel.coherence_symbols
        )
        symbols += intervals * sum(math.ceil(max(runs / intervals, 1) * time) for time in messages)
        return symbols + self._slack / 2 <= self._after_pilots

    def voxels_in_time(self, senders: list[int], sparsity: NDArray) -> float:
        """How many voxels these senders could still send, given all lists as bool [K, V]."""
        symbols = self._usable_symbols(senders)
        roughly = symbols / (2 * self.block_symbols)
        return symbols / self._mean_block_time(roughly, len(senders), senders) * self.block_voxels

    def cut(self, sparsity: NDArray) -> Blocks:
        """Cut the voxels into blocks. Helpers can do the same from the sizes of the subsets."""
        return Blocks.cut(sparsity, self.block_voxels, self.setup.cut)

    def block_time(self, blocks: Blocks) -> float:
        """The expected time of these blocks, with a pairing, loads and an SNR for each mix."""
        senders, mixes = blocks.senders, blocks.mix[-1] + 1
        each = self.block_symbols + self.beam_repeats(senders)
        return len(blocks.mix) * each + mixes * self.run_control(len(senders), senders)

    def frame_time(self, blocks: Blocks) -> float:
        """`block_time` plus the time of the grant's first part, which lists the subsets."""
        bits = self.code.subset_bits(blocks.patterns, np.bincount(blocks.subset))
        return bits / self._downlink[blocks.senders].min() + self.block_time(blocks)

    def spare_symbols(self, blocks: Blocks) -> float:
        """What the deadline and the airtime budget are expected to leave after these blocks."""
        senders, data = blocks.senders, len(blocks.mix) * self.block_symbols
        spare = self._usable_symbols(senders) - self.frame_time(blocks)
        later_intervals = data // self.carrier.channel.coherence_symbols
        spare -= later_intervals * self.run_control(len(senders), senders)
        return min(spare, self.carrier.timeline.left("data") - data)

    def is_short(self, blocks: Blocks) -> bool:
        """Whether time is short: the spare time is less than the blocks' data time."""
        return self.spare_symbols(blocks) < len(blocks.mix) * self.block_symbols

    def reserve(self, blocks: Blocks, frame_bits: int, pairing_bits: NDArray) -> NDArray:
        """Send the grant and reserve time for the data, interval by interval.

        The ego broadcasts `frame_bits` once, and `pairing_bits` [B] for the first block of each
        run. Returns the coherence interval of each block that meets the deadline.
        """
        carrier, senders, intervals = self.shannon, blocks.senders, list[int]()
        coherence, on_air = carrier.channel.coherence_symbols, carrier.control_on_air
        load_bits = self._load_bits * (blocks.subset_counts() @ blocks.patterns > 0)  # [B, K]
        down = (pairing_bits + self.code.level_bits) / self._downlink[senders].min()
        up = load_bits / carrier.expected_uplink("feedback", senders)
        control_time = down + (up.max(axis=1) if on_air else up.mean(axis=1))
        if on_air and control_time[0] > coherence:
            return np.array(intervals)  # the channel would change before its grant is through
        if not carrier.broadcast("grant", frame_bits, senders):
            return np.array(intervals)

        repeats, beams = self.pilot_repeats(senders), self.beam_repeats(senders)
        new_mix = np.diff(blocks.mix, prepend=-1) > 0
        most = int(min(coherence / self.block_symbols + 1, len(new_mix)))  # blocks in an interval
        while (first := len(intervals)) < len(pairing_bits):
            if carrier.timeline.left("data") < self.block_symbols:
                break
            opens = np.r_[True, new_mix[first + 1 : first + most]]  # only a run's first has control
            granting = np.where(opens, control_time[first : first + most], 0)
            # The paper's separate control channel uses none of a coherence interval.
            in_band = np.cumsum(self.block_symbols + granting * on_air)
            in_all = np.cumsum(self.block_symbols + granting + beams)
            room = carrier.open_interval(in_band[0] + self._slack, senders, repeats)
            fitting = max(int(np.sum(in_band <= room - self._slack)), 1)
            left = carrier.timeline.left("grant") - self._slack / 2
            count = min(fitting, int(np.sum(in_all < left)))
            if not room or not count:
                break
            runs = first + np.flatnonzero(opens[:count])
            loads = load_bits[runs].sum(axis=0)
            with carrier.timeline.holding_interval():
                if not (
                    carrier.broadcast("grant", pairing_bits[runs].sum(), senders)
                    and carrier.send_beam_pilots(count, beams)
                    and (not self._load_bits or all(carrier.send("feedback", loads) >= loads))
                    and carrier.broadcast("grant", len(runs) * self.code.level_bits, senders)
                ):
                    break
                intervals += carrier.reserve_blocks(count, self.block_symbols)
        return np.array(intervals)

    def _grant_code(self) -> control.GrantCode:
        return control.GrantCode() if self.carrier.control_on_air else control.ExactGrantCode()

    def runs_per_block(self, blocks: float) -> float:
        """The expected share of so many blocks that need a pairing of their own."""
        return 1

    def _expect_rates(self) -> None:
        self._uplink = self.carrier.expected_uplink("feedback", self.senders)
        self._downlink = self.carrier.expected_downlink("grant", self.senders)

    def _usable_symbols(self, senders: list[int]) -> float:
        """The symbols left, minus pilots and the padding at the ends of messages."""
        symbols = self.carrier.symbols_after_pilots(senders, self.pilot_repeats(senders))
        wasted = self._slack / 2
        return max(symbols * (1 - wasted / (wasted + self._span + 1e-9)) - wasted, 0)

    def _mean_block_time(self, blocks: float, senders: int, links: list[int]) -> float:
        """The time of one of so many blocks with its control, on the worst of `links`."""
        subsets = self.block_voxels * self.setup.grant_bits_per_voxel(senders)[0]
        runs = self.runs_per_block(blocks) * self.run_control(senders, links)
        granting = subsets / self._downlink[links].min() + runs
        return self.block_symbols + granting + self.beam_repeats(links)
