"""Transmitter impairments: clipping in the amplifier, and carrier frequency offset."""

import math

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.common.seeds import Seed
from airfusion_perception.radio.channels.base import Channel, from_db

_IN_BAND = 2 / 3  # the share of third-order distortion in the band; a filter removes the rest


def offsets_khz(channel: Channel, seed: Seed, agents: int) -> NDArray:
    """Each agent's carrier frequency offset from the ego in this frame, [K]."""
    offsets = channel.frequency_offset_hz / 1e3 * seed.rng("offset").standard_normal(agents)
    return offsets * (np.arange(agents) > 0)


def fidelity(channel: Channel) -> float:
    """The share of a sender's signal that is left undistorted. It is 1 without impairments.

    For clipping it follows from Bussgang's decomposition of a Gaussian signal.
    """
    kept = float(np.sinc(channel.frequency_offset_hz / 1e3 / channel.spacing_khz)) ** 2
    if channel.peak_limit_db is None:
        return kept
    limit = from_db(channel.peak_limit_db)
    output = 1 - math.exp(-limit)
    linear = (output + math.sqrt(math.pi * limit) / 2 * math.erfc(math.sqrt(limit))) ** 2
    return kept * linear / (linear + _IN_BAND * max(output - linear, 0))
