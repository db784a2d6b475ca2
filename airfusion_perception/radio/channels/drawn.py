"""One frame's channel. It is drawn independently of the scheme, so all schemes get the same one."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Self

from numpy.typing import NDArray

from airfusion_perception.common.seeds import Seed
from airfusion_perception.radio.channels.base import Channel, ChannelState, Site, complex_normal
from airfusion_perception.radio.channels.impairments import impair


class DrawnChannel:
    """The gains between the ego and each agent, which are the same in both directions.

    Args:
        channel: the band and the impairments.
        seed: of the impairments and of all noise.
        draw: gives at least so many coherence intervals. Asking for more must leave the first
            ones as they were. A test can hand in gains of its own here.

    Attributes:
        gains: complex [intervals, N, K, M], the true amplitudes h at the ego's N antennas.
            `extend` makes the arrays longer.
        sounded: what pilots without noise would show: h with `channel.csi_error_db`.
        acting: what multiplies an analogue symbol: h after ageing, phase and timing errors.
        pilot_noise: CN(0, 1) [intervals, 2, N, K, M], at the ego and at the helpers.
        rays: of a channel with slots, whose carrier uses them in place of these arrays.
    """

    def __init__(self, channel: Channel, seed: Seed, draw: Callable[[int], ChannelState]) -> None:
        self.channel, self.seed, self._draw = channel, seed, draw
        self._fill(1 if channel.slots else 4)

    @classmethod
    def at(cls, site: Site, channel: Channel, seed: Seed) -> Self:
        return cls(channel, seed, partial(channel.draw, seed, site))

    def extend(self, intervals: int) -> None:
        if intervals > len(self.gains):
            self._fill(max(intervals, 4 * len(self.gains)))

    def _fill(self, intervals: int) -> None:
        state = self._draw(intervals)
        self.gains = state.gains[:, None] if state.array is None else state.array
        self.path_gain, self.noise_mw, self.rays = state.path_gain, state.noise_mw, state.rays
        at_all_antennas = replace(state, gains=self.gains)
        self.sounded, self.acting = impair(self.channel, at_all_antennas, self.seed)
        self._pilot_noise: NDArray | None = None

    @property
    def pilot_noise(self) -> NDArray:
        if self._pilot_noise is None:
            shape = len(self.gains), 2, *self.gains.shape[1:]
            self._pilot_noise = complex_normal(self.seed.rng("pilots"), shape)
        return self._pilot_noise
