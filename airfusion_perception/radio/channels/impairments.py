"""Impairments that make the true channel differ from the estimate that a sender inverts."""

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.common.seeds import Seed
from airfusion_perception.radio.channels.base import Channel, ChannelState, complex_normal, from_db


def impair(channel: Channel, state: ChannelState, seed: Seed) -> tuple[NDArray, NDArray]:
    """The gains that pilots show, and those that act on the data: both [..., K, M].

    With no impairment both are `state.gains` itself. Each impairment has a random stream of its
    own, so that one does not change what another draws.
    """
    true, amplitude = state.gains, np.sqrt(state.path_gain)[:, None]
    if channel.speed_kmh:
        kept = float(channel.correlation(channel.csi_age_ms))
        fresh = complex_normal(seed.rng("age"), true.shape)
        true = kept * true + np.sqrt(1 - kept**2) * amplitude * fresh
    estimate = misestimated(channel, state.gains, state.path_gain, seed)
    return estimate, out_of_step(channel, true, seed)


def misestimated(channel: Channel, gains: NDArray, path_gain: NDArray, seed: Seed) -> NDArray:
    """`gains` [..., K, M] with the estimation error of `channel.csi_error_db` added."""
    if channel.csi_error_db is None:
        return gains
    error = complex_normal(seed.rng("estimate"), gains.shape)
    return gains + np.sqrt(from_db(channel.csi_error_db)) * np.sqrt(path_gain)[:, None] * error


def out_of_step(channel: Channel, gains: NDArray, seed: Seed) -> NDArray:
    """`gains` [..., K, M] with each agent's phase and timing offsets."""
    if not (channel.phase_error_deg or channel.timing_error_ns):
        return gains
    shape = gains.shape[-2], 1
    phase = np.radians(channel.phase_error_deg) * seed.rng("phase").standard_normal(shape)
    late_ns = channel.timing_error_ns * seed.rng("timing").standard_normal(shape)
    from_centre = np.arange(channel.subcarriers) - (channel.subcarriers - 1) / 2
    offsets_ghz = from_centre * channel.spacing_khz * 1e-6
    return gains * np.exp(1j * (phase - 2 * np.pi * offsets_ghz * late_ns))
