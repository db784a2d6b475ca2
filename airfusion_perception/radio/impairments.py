"""What is left of each agent's channel after it has inverted the channel that it knows."""

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.common.seeds import Seed
from airfusion_perception.radio.channel import Channel, ChannelState, complex_normal, from_db

_LIGHT_M_PER_NS = 0.299792458


def impair(
    channel: Channel, state: ChannelState, seed: Seed
) -> tuple[ChannelState, NDArray | None]:
    """The estimate that agents and solver go by, and the true gain divided by that estimate.

    The ratio is [intervals, K, M], or None where all is ideal. Each impairment has a random
    stream of its own, so that one does not change what another draws.
    """
    if not (
        channel.csi_error_db is not None
        or channel.phase_error_deg
        or channel.timing_error_ns
        or channel.speed_kmh
    ):
        return state, None
    true = estimate = state.gains
    agents, amplitude = len(state.path_gain), np.sqrt(state.path_gain)[:, None]
    if channel.csi_error_db is not None:
        error = complex_normal(seed.rng("estimate"), true.shape)
        estimate = true + np.sqrt(from_db(channel.csi_error_db)) * amplitude * error
    if channel.speed_kmh:
        kept = correlation(channel)
        true = kept * true + np.sqrt(1 - kept**2) * amplitude * complex_normal(
            seed.rng("age"), true.shape
        )
    phase = np.radians(channel.phase_error_deg) * seed.rng("phase").standard_normal((agents, 1))
    late_ns = channel.timing_error_ns * seed.rng("timing").standard_normal((agents, 1))
    offsets_ghz = (
        (np.arange(channel.subcarriers) - (channel.subcarriers - 1) / 2)
        * channel.spacing_khz
        * 1e-6
    )
    ratio = np.divide(true, estimate, out=np.zeros(true.shape, complex), where=estimate != 0)
    residual = ratio * np.exp(1j * (phase - 2 * np.pi * offsets_ghz * late_ns))
    return ChannelState(estimate, state.path_gain, state.noise_mw), residual


def correlation(channel: Channel) -> float:
    """Jakes' J0(2 pi f_d t) between a channel and itself `csi_age_ms` later."""
    wavelengths = (
        channel.speed_kmh / 3600 * channel.csi_age_ms * channel.carrier_ghz / _LIGHT_M_PER_NS
    )
    # Bessel's integral. The midpoint rule is exact to rounding once it resolves the oscillation.
    steps = 32 + int(8 * wavelengths)
    angles = (np.arange(steps) + 0.5) * np.pi / steps
    return float(np.cos(2 * np.pi * wavelengths * np.sin(angles)).mean())
