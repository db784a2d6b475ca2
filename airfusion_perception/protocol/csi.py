"""The errors that the ego expects from noisy or outdated channel estimates."""

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.protocol.pairing import Assignment
from airfusion_perception.radio.links.carrier import Carrier
from airfusion_perception.radio.links.slotted.carrier import SlotCarrier

# The assumed power of the unpredictable part of a gain, relative to the mean gain. The ego assumes
# a deep fade when it sets the SNR, and a typical one when it estimates the result.
DEEP_FADE, USUAL_FADE = 0.1, 0.5


def aged_costs(assignment: Assignment, carrier: Carrier, fade: float) -> NDArray:
    """The costs [B, K, M] that the ego expects on the sidelink, given the age of its estimates."""
    assert isinstance(carrier, SlotCarrier)
    kept = carrier.ego_correlation(assignment.interval)[..., None] ** 2
    unforeseen = (1 - kept) * fade * carrier.mean_snr[:, None] / carrier.power_mw
    return 1 / (kept / assignment.cost + unforeseen).clip(1e-300)


def expected_csi_error(assignment: Assignment, carrier: Carrier) -> NDArray:
    """The error power on each voxel [V] from wrong estimates and from the transmitters' limits."""
    blocks, ageing = assignment.blocks, bool(carrier.channel.slots)
    block = blocks.block[blocks.entry_voxel]
    error = carrier.inversion_error(assignment.interval)[block, blocks.entry_agent]
    if ageing or assignment.combiner is not None:  # the gains may be far from their mean
        cost = aged_costs(assignment, carrier, USUAL_FADE) if ageing else assignment.cost
        depth = assignment.of_entries(cost).clip(max=1e100) * carrier.mean_snr[blocks.entry_agent]
        # A strong gain does not reduce ageing errors, since its phase changes just as fast.
        error = error * (depth / carrier.power_mw).clip(min=float(ageing))
    error = error + _transmitter_error(carrier, len(assignment.interval))[block]
    return np.bincount(blocks.entry_voxel, error)


def _transmitter_error(carrier: Carrier, blocks: int) -> NDArray:
    """The error power from clipping and frequency offsets in the last blocks reserved, [B]."""
    error = np.full(blocks, 1 / max(carrier.fidelity, 1e-30) - 1)
    if offset_hz := carrier.channel.frequency_offset_hz:
        phase = 2 * np.pi * offset_hz / 1e3 * carrier.pilot_ages_ms(carrier.reserved[-blocks:])
        error += 2 * (1 - np.exp(-(phase**2) / 2)).mean(axis=1)
    return error
