"""What sets the channel that an agent inverts apart from the one that its symbols meet."""

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.common.seeds import Seed
from airfusion_perception.radio.channel import Channel, ChannelState, complex_normal, from_db

_LIGHT_M_PER_NS = 0.299792458
IMPAIRMENTS = ("csi_error_db", "phase_error_deg", "timing_error_ns", "speed_kmh", "csi_age_ms")


def impair(channel: Channel, state: ChannelState, seed: Seed) -> tuple[NDArray, NDArray]:
    """The gains that pilots show, and those that act on the data: both [intervals, K, M].

    With no impairment both are `state.gains` itself. Each impairment has a random stream of its
    own, so that one does not change what another draws.
    """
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
    if channel.phase_error_deg or channel.timing_error_ns:
        phase = np.radians(channel.phase_error_deg) * seed.rng("phase").standard_normal((agents, 1))
        late_ns = channel.timing_error_ns * seed.rng("timing").standard_normal((agents, 1))
        from_centre = np.arange(channel.subcarriers) - (channel.subcarriers - 1) / 2
        offsets_ghz = from_centre * channel.spacing_khz * 1e-6
        true = true * np.exp(1j * (phase - 2 * np.pi * offsets_ghz * late_ns))
    return estimate, true


def correlation(channel: Channel) -> float:
    """Jakes' J0(2 pi f_d t) between a channel and itself `csi_age_ms` later."""
    from scipy.special import j0  # slow to import, and few runs need it

    wavelengths = (
        channel.speed_kmh / 3600 * channel.csi_age_ms * channel.carrier_ghz / _LIGHT_M_PER_NS
    )
    return float(j0(2 * np.pi * wavelengths))
