"""AirComp against the deadline: what the agents expect to fit, and the blocks that then do."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.fusion.blocks import Blocks
from airfusion_perception.fusion.medium import Medium
from airfusion_perception.fusion.packets import list_bits
from airfusion_perception.radio import control
from airfusion_perception.radio.channel import from_db

_WANTED_PILOT_SNR = from_db(20)  # the inversion error is about one over this
_MOST_PILOTS = 0.1  # in one direction, as a share of the interval or of the deadline
SENDERS_PER_VOXEL = 1.15  # how much several helpers expect their lists to overlap
_MESSAGES_PER_INTERVAL = 3  # the pairing, the loads and the SNRs each end on a whole symbol
_DEAR = 0.25  # the grant is short once a run's control takes this share of one block's data
_RUNS_LEFT = 20  # the pairing goes first if the time left would hold no more runs' control
_ALIKE = from_db(3)
_RUNS = 1.2  # B repeated blocks make about this many runs, times the root of B


class AirCompTiming:
    """The times of one frame's AirComp, in OFDM symbols.

    Args:
        senders: all who may send.
        block_voxels, block_symbols: the size of a block in frequency and in time.
        grant_bits_per_voxel: what the grant is expected to take with so many senders, once in the
            frame and in the pairings.
        reports_loads: whether senders tell the ego their loads. They need not if the ego knows
            the channel and takes every symbol to have unit power.
        may_shorten: whether the grant may be the short one, where it is dear under a deadline.
        may_part: whether a short grant may keep the senders apart, and so name no subsets.

    Attributes:
        short_grant: whether it is. All agents can tell from the mean gains. Blocks then repeat.
        code: of the grant and the levels.
    """

    def __init__(
        self,
        medium: Medium,
        senders: list[int],
        block_voxels: int,
        block_symbols: int,
        grant_bits_per_voxel: Callable[[int], tuple[float, float]],
        reports_loads: bool,
        may_shorten: bool,
        may_part: bool,
    ) -> None:
        self.block_voxels, self.block_symbols = block_voxels, block_symbols
        self._medium, self._senders = medium, senders
        self._grant_bits_per_voxel = grant_bits_per_voxel
        self._reports_loads, self.code = reports_loads, control.GrantCode()
        self._expect_rates()
        self._slack = _MESSAGES_PER_INTERVAL * medium.control_on_air
        self._span = min(medium.channel.coherence_symbols, medium.symbols_left("pilots"))
        self._at_start = self._symbols_for_voxels(senders)
        self.short_grant = may_shorten and self._at_start < math.inf and self._grant_is_dear()
        self.may_part = may_part and self.short_grant and len(senders) <= block_voxels
        if self.short_grant:
            self.code = control.ShortGrantCode()
        # Each sender has an equal share of the budget, so it holds however little they overlap.
        budget = (
            medium.symbols_left("data") if medium.settings.airtime_budget_ms is not None else None
        )
        self._share = (
            math.inf if budget is None else budget // block_symbols * block_voxels // len(senders)
        )

    @property
    def _load_bits(self) -> int:
        return self.code.level_bits * self._reports_loads

    def pilot_repeats(self, senders: list[int]) -> int:
        """Enough pilots for the weakest sender to invert its channel, if there is time."""
        wanted = _WANTED_PILOT_SNR / self._medium.pilot_snr[senders].min().clip(1e-30)
        return max(math.ceil(min(wanted, _MOST_PILOTS * self._span)), 1)

    def send_pilots_first(self) -> None:
        """The data's pilots, ahead of the lists and the grant, which then go faster for nothing."""
        self._medium.send_pilots(self._senders, self.pilot_repeats(self._senders))
        self._expect_rates()

    def pairs_early(self) -> bool:
        """Whether time is so short that the pairing should go ahead of the lists.

        Nobody can then be refused or get more places, so the links have to be alike.
        """
        medium, senders = self._medium, self._senders
        left, snr = medium.symbols_left("grant"), medium.mean_snr[senders]
        simple = medium.channel.antennas == 1 and medium.settings.airtime_budget_ms is None
        alike = len(senders) > 1 and snr.max() < _ALIKE * snr.min()
        if not (self.may_part and simple and alike):
            return False
        if left > _RUNS_LEFT * self._run_time(len(senders), senders):
            return False
        return 0 < left <= medium.open_interval(0, senders, self.pilot_repeats(senders))

    def beam_repeats(self, senders: list[int]) -> int:
        """With several antennas each block has pilots of its own, at most half as long as it."""
        antennas = self._medium.channel.antennas
        if antennas == 1:
            return 0
        wanted = 1 if self._medium.knows_channel else self.pilot_repeats(senders) / antennas
        return math.ceil(min(wanted, self.block_symbols / 2))

    def has_time_for(self, agent: int, cells: NDArray) -> bool:
        """Whether a helper should list these ascending cells, if all others do as it does."""
        if len(cells) > self._share:
            return False
        if self._at_start == math.inf:
            return True
        senders = len(self._senders)
        feedback = (list_bits(cells, self._medium) + self.code.level_bits) / self._uplink[agent]
        grant = 2 * control.HEADER_BITS / self._downlink[agent]
        blocks = max(len(cells) * max(senders / SENDERS_PER_VOXEL, 1) / self.block_voxels, 1)
        sending = blocks * self._block_time(blocks, senders, [agent])
        if self.may_part:
            apart = max(len(cells) * senders / self.block_voxels, 1)
            sending = min(sending, self._apart_time(apart, senders, [agent]))
        return feedback + grant + sending <= self._at_start

    def voxels_in_time(self, senders: list[int]) -> float:
        """How many voxels these senders could still be granted and send."""
        symbols = self._symbols_for_voxels(senders)
        roughly = symbols / (2 * self.block_symbols)
        return symbols / self._block_time(roughly, len(senders), senders) * self.block_voxels

    def expected_symbols(self, blocks: Blocks) -> float:
        """The time of these blocks, with a pairing, loads and an SNR for each mix."""
        senders = blocks.senders
        each = self.block_symbols + self.beam_repeats(senders)
        return len(blocks.mix) * each + (blocks.mix[-1] + 1) * self._run_time(len(senders), senders)

    def frame_symbols(self, blocks: Blocks) -> float:
        """Their time with that of the grant's start, which names the subsets."""
        senders = blocks.senders
        bits = self.code.subset_bits(blocks.patterns, np.bincount(blocks.subset))
        return bits / self._downlink[senders].min() + self.expected_symbols(blocks)

    def is_short_of_time(self, blocks: Blocks) -> bool:
        """Whether the deadline would not hold the data of these blocks twice."""
        return self._spare_symbols(blocks) < len(blocks.mix) * self.block_symbols

    def spread(self, blocks: Blocks) -> Blocks:
        """The same voxels over all the time that is left, so that fewer share a sender's power."""
        senders = blocks.senders
        each, count = self.block_symbols + self.beam_repeats(senders), len(blocks.mix)
        if not self.is_short_of_time(blocks) or (more := self._spare_symbols(blocks) // each) < 1:
            return blocks
        places = -(-np.bincount(blocks.subset) // int(count + more))
        return Blocks.cut(blocks.sparsity, min(places.sum(), self.block_voxels), "padded")

    def schedule(self, blocks: Blocks, frame_bits: int, pairing_bits: NDArray) -> NDArray:
        """Send the grant and take the time for the data, interval by interval.

        The lengths of all messages follow from the blocks alone, so the pairing itself can be
        worked out afterwards. Returns the interval of each block that makes the deadline.
        """
        medium, senders = self._medium, blocks.senders
        repeats, intervals = self.pilot_repeats(senders), list[int]()
        load_bits = self._load_bits * (blocks.subset_counts() @ blocks.patterns > 0)  # [B, K]
        if self.may_part and not blocks.shares_voxels:  # the table is too short to go alone
            pairing_bits, frame_bits = np.r_[pairing_bits[0] + frame_bits, pairing_bits[1:]], 0
        down = (pairing_bits + self.code.level_bits) / self._downlink[senders].min()
        up = load_bits / medium.expected_uplink("feedback", senders)
        control_time = down + (up.max(axis=1) if medium.control_on_air else up.mean(axis=1))
        beams, new_mix = self.beam_repeats(senders), np.diff(blocks.mix, prepend=-1) > 0
        if medium.control_on_air and control_time[0] > medium.channel.coherence_symbols:
            return np.array(intervals)  # the channel would change before its grant is through
        if not medium.broadcast("grant", frame_bits, senders):
            return np.array(intervals)

        # No interval holds more blocks than this.
        most = int(min(medium.channel.coherence_symbols / self.block_symbols + 1, len(new_mix)))
        while (first := len(intervals)) < len(pairing_bits):
            if medium.symbols_left("data") < self.block_symbols:
                break
            opens = np.r_[True, new_mix[first + 1 : first + most]]  # only a run's first has control
            granting = np.where(opens, control_time[first : first + most], 0)
            # The paper's control channel lies beside the band, and takes nothing of an interval.
            on_air = np.cumsum(self.block_symbols + granting * medium.control_on_air)
            in_all = np.cumsum(self.block_symbols + granting + beams)
            room = medium.open_interval(on_air[0] + self._slack, senders, repeats)
            fitting = max(int(np.sum(on_air <= room - self._slack)), 1)
            left = medium.symbols_left("grant") - self._slack / 2
            count = min(fitting, int(np.sum(in_all < left)))
            if not room or not count:
                break
            runs = first + np.flatnonzero(opens[:count])
            loads = load_bits[runs].sum(axis=0)
            with medium.holding_interval():
                if not (
                    medium.broadcast("grant", pairing_bits[runs].sum(), senders)
                    and medium.send_beam_pilots(count, beams)
                    and (not self._load_bits or all(medium.send("feedback", loads) >= loads))
                    and medium.broadcast("grant", len(runs) * self.code.level_bits, senders)
                ):
                    break
                intervals += medium.reserve_blocks(count, self.block_symbols)
        return np.array(intervals)

    def _expect_rates(self) -> None:
        self._uplink = self._medium.expected_uplink("feedback", self._senders)
        self._downlink = self._medium.expected_downlink("grant", self._senders)

    def _symbols_for_voxels(self, senders: list[int]) -> float:
        """The time that is left, less pilots and the ends of symbols that messages leave empty."""
        symbols = self._medium.symbols_after_pilots(senders, self.pilot_repeats(senders))
        wasted = self._slack / 2
        return max(symbols * (1 - wasted / (wasted + self._span + 1e-9)) - wasted, 0)

    def _spare_symbols(self, blocks: Blocks) -> float:
        """What the deadline and the airtime budget are expected to leave after these blocks."""
        senders = blocks.senders
        spare = self._symbols_for_voxels(senders) - self.frame_symbols(blocks)
        data = len(blocks.mix) * self.block_symbols
        later_intervals = data // self._medium.channel.coherence_symbols
        spare -= later_intervals * self._run_time(len(senders), senders)
        return min(spare, self._medium.symbols_left("data") - data)

    def _grant_is_dear(self) -> bool:
        run = self._run_time(len(self._senders), self._senders)
        return self._medium.control_on_air and run > _DEAR * self.block_symbols

    def _block_time(self, blocks: float, senders: int, links: list[int]) -> float:
        """The mean symbols of one of so many blocks, with its control.

        All links are taken to be like the worst of `links`.
        """
        subsets = self.block_voxels * self._grant_bits_per_voxel(senders)[0]
        runs = _RUNS / math.sqrt(max(blocks, _RUNS**2)) if self.short_grant else 1
        granting = subsets / self._downlink[links].min() + runs * self._run_time(senders, links)
        return self.block_symbols + granting + self.beam_repeats(links)

    def _apart_time(self, blocks: float, senders: int, links: list[int]) -> float:
        """The symbols of so many blocks that share no voxel: one run in each interval."""
        symbols = blocks * (self.block_symbols + self.beam_repeats(links))
        runs = 1 + symbols / self._medium.channel.coherence_symbols
        return symbols + runs * self._run_time(senders, links)

    def _run_time(self, senders: int, links: list[int]) -> float:
        """The symbols of one pairing, its loads and its SNR."""
        grant = self.block_voxels * self._grant_bits_per_voxel(senders)[1] + self.code.level_bits
        return grant / self._downlink[links].min() + self._load_bits / self._uplink[links].min()
