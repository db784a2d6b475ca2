"""The medium: the only way from one agent to another."""

from collections.abc import Sequence
from contextlib import AbstractContextManager

import numpy as np
import torch
from numpy.typing import NDArray

from airfusion_perception.fusion.grant import Grant
from airfusion_perception.fusion.superposition import (
    Signal,
    air_error,
    block_symbols,
    demodulate,
    send_symbols,
)
from airfusion_perception.radio.channel import inversion_cost
from airfusion_perception.radio.drawn import DrawnChannel
from airfusion_perception.radio.ledger import Transmission
from airfusion_perception.radio.messages import DigitalMedium, MediumSettings
from airfusion_perception.radio.pilots import AT_EGO, AT_HELPERS


class Medium(DigitalMedium):
    """One frame's drawn channel, its deadline and its ledger.

    A scheme can `send` and `broadcast` bits, `send_pilots`, and let the air `add_symbols`. The
    medium shows it estimates of the channel, and never the true gains.
    """

    def __init__(self, drawn: DrawnChannel, power_dbm: float, settings: MediumSettings) -> None:
        super().__init__(drawn, power_dbm, settings)
        self._reserved: list[Transmission] = []  # for each block that is yet to be added up

    @property
    def knows_channel(self) -> bool:
        """Whether the agents' knowledge of the channel is perfect, as in the paper."""
        return self._pilots.perfect

    @property
    def pilot_snr(self) -> NDArray:
        """The mean SNR of one pilot symbol on one subcarrier, for each link [K]."""
        return self._pilots.snr

    def ego_costs(self, interval: NDArray) -> NDArray:
        """N0 / |h|^2 in mW as the ego has estimated it in intervals [B]: [B, K, M].

        Of an agent that has sent no pilot, it knows only the mean gain.
        """
        gains = self._pilots.estimate(interval, AT_EGO)
        if not self.knows_channel:
            silent = self._pilots.heard(interval, AT_EGO)[..., None] == 0
            gains = np.where(silent, np.sqrt(self._drawn.path_gain)[:, None], gains)
        return inversion_cost(gains, self._drawn.noise_mw)

    def helper_costs(self, interval: NDArray) -> NDArray:
        """The same as each helper has estimated it. Row k is known to helper k alone."""
        return inversion_cost(self._pilots.estimate(interval, AT_HELPERS), self._drawn.noise_mw)

    def costs_ahead(self, intervals: int) -> NDArray:
        """The ego's best guess of the next intervals' costs: without foresight, the present's."""
        ahead = np.arange(intervals if self.knows_channel else 1)
        return self.ego_costs(self._timeline.interval + ahead)

    def inversion_error(self, interval: NDArray) -> NDArray:
        """The error power that pilot noise leaves on a sender's symbol of power 1, [B, K]."""
        return 1 / self._pilots.accuracy(self._pilots.heard(interval, AT_HELPERS)).clip(1e-30) - 1

    def open_interval(self, symbols: float, senders: Sequence[int], repeats: int) -> float:
        """Find room for at least `symbols` under one draw of the channel, and send its pilots.

        Returns the symbols that this interval still has, and 0 if the deadline leaves no pilots.
        """
        timeline = self._timeline
        if timeline.used and timeline.left_in_interval() < symbols:
            timeline.move_to(timeline.interval + 1)
            self._pilots.forget(timeline.interval)
        return timeline.left_in_interval() if self.send_pilots(senders, repeats) else 0

    def holding_interval(self) -> AbstractContextManager[None]:
        """Within this block the present draw holds, so that a grant stays valid for its data."""
        return self._timeline.holding_interval()

    def reserve_blocks(self, blocks: int, symbols: int) -> list[int]:
        """Take the time for so many blocks of analogue data, each `symbols` long.

        Returns the coherence interval of each block that the deadline has room for.
        """
        timeline = self._timeline
        blocks = int(min(blocks * symbols, timeline.left("data") + 1e-6) // symbols)
        if blocks:
            bits, energy = np.zeros((2, self.agents))
            slot = Transmission("data", timeline.interval, blocks * symbols, bits, energy)
            timeline.spend(slot)
            self._reserved += [slot] * blocks
        return [timeline.interval] * blocks

    def add_symbols(
        self, signal: Signal, grant: Grant, symbol_level: bool = False
    ) -> tuple[torch.Tensor, NDArray]:
        """All senders invert their estimates and transmit at once, in the blocks reserved.

        Returns:
            The sum of the signal on each voxel as the ego receives it [V, L], and for the metrics
            each block's measured SNR [B]: the power of a sender's features over that of all
            error in the sum, on the scale of `grant.snr`.
        """
        drawn, width = self._drawn, signal.rows.shape[1]
        agent, voxel = np.nonzero(grant.sparsity)
        block, subcarrier = grant.block[voxel], grant.subcarrier[voxel]
        estimate = self._pilots.estimate(grant.interval, AT_HELPERS)[block, agent, subcarrier]
        true = drawn.acting[grant.interval[block], agent, subcarrier]
        exact, power = signal.summed(grant), signal.energy(each_symbol=False)[:, 0]
        if symbol_level:
            symbols, power_mw = send_symbols(
                signal, grant, estimate, true, drawn.noise_mw, drawn.seed
            )
            received = torch.as_tensor(symbols, device=exact.device)
            error = demodulate(received, signal.iq, width).to(exact) - exact
            energy = power_mw.sum(axis=2)
        else:
            dead = estimate == 0
            residual = np.where(dead, 0, true / np.where(dead, 1, estimate))
            ideal = np.array_equal(true, estimate)
            error = air_error(signal, grant, None if ideal else residual, drawn.seed)
            cost = np.where(dead, 0, inversion_cost(estimate, drawn.noise_mw))
            energy = np.zeros((len(grant.snr), self.agents))
            length = block_symbols(width, signal.iq)
            np.add.at(energy, (block, agent), grant.snr[block] * cost * power * length)
        for slot, spent in zip(self._reserved, energy, strict=True):
            slot.energy[:] += spent
        self._reserved = []

        def block_mean(values: NDArray, block: NDArray) -> NDArray:
            sums, counts = (np.bincount(block, w, len(grant.snr)) for w in (values, None))
            return sums / counts.clip(1)

        squares = error.detach().double().square().mean(dim=1).cpu().numpy()
        # With one real feature to a symbol, half of the noise is thrown away with Q.
        noise = block_mean(squares, grant.block) * (1 if signal.iq else 2)
        wanted = block_mean(power[signal.entry], block[signal.entry])
        measured = np.where(grant.snr > 0, wanted / noise.clip(1e-300), 0)
        return exact + error, measured[wanted > 0]
