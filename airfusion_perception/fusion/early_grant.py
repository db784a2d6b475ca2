"""AirComp's shortest frame, in which the pairing goes ahead of the lists.

With senders apart, and as many places for each, VoCa-PPA needs nothing from the lists. So one
message gives each helper its subcarriers for the list and for the data, and the list can end with
the load. All that is left to grant is the SNR.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.fusion.blocks import Blocks
from airfusion_perception.fusion.grant import Schedule
from airfusion_perception.fusion.medium import Medium
from airfusion_perception.fusion.packets import send_lists
from airfusion_perception.fusion.selection import best_that_fit
from airfusion_perception.fusion.timing import AirCompTiming
from airfusion_perception.fusion.voxels import Voxels
from airfusion_perception.radio import control
from airfusion_perception.radio.shannon import shannon_bits
from airfusion_perception.solver import Pairing

_LIST_BITS, _VOXEL_BITS = 85, 11  # about what a short list takes with its load, and for each voxel
_CHOICE_GAIN = 1.3  # about how much faster chosen subcarriers are than any
_MARGIN = 0.9  # the share of its estimated rate that a helper counts on


def early_schedule(
    offered: Voxels,
    senders: list[int],
    medium: Medium,
    timing: AirCompTiming,
    pair: Callable[[NDArray, NDArray], Pairing],
    in_order: bool,
) -> Schedule | None:
    """Send the pairing, the lists and the SNR, and reserve the blocks, all in the present interval.

    The pilots have been sent. With `in_order` all know the pairing. None if no data gets through.
    """
    places, level_bits = timing.block_voxels // len(senders), timing.code.level_bits
    owner = np.repeat(senders, places)
    pairing = pair((owner == np.arange(medium.agents)[:, None])[None], medium.costs_ahead(1))
    subcarriers = np.sort(pairing.subcarrier.reshape(-1, places))
    counts = np.full((1, len(senders)), places)
    pairing_bits = control.pairing_bits(counts, medium.channel.subcarriers, True, in_order)[0]
    if not medium.broadcast("grant", pairing_bits, senders):
        return None
    medium.assign(owner, subcarriers.ravel())

    blocks, list_symbols = _split_time(senders, places, medium, timing)
    room = dict(zip(senders, list_symbols * _own_rates(senders, subcarriers, medium), strict=True))

    def fits(k: int, cells: NDArray) -> bool:
        return (
            len(cells) <= blocks * places and control.cell_list_bits(cells) + level_bits <= room[k]
        )

    sent = send_lists(best_that_fit(offered, fits), medium, level_bits, list_symbols)
    if not len(sent.cell) or not medium.broadcast("grant", level_bits, sent.senders()):
        return None
    blocks = min(blocks, np.bincount(sent.agent).max())
    interval = np.array(medium.reserve_blocks(blocks, timing.block_symbols))
    if not len(interval):
        return None
    order = np.argsort(sent.cell, kind="stable")
    voxel, cell, cut = np.argsort(order), sent.cell[order], _go_round(sent, order, owner, blocks)
    pairing = replace(pairing, subcarrier=subcarriers.reshape(1, -1))
    # The SNR may have taken longer than the mean gains had said.
    return Schedule(
        sent, voxel, cell, cut, len(owner), interval, (), timing.code, pairing
    ).in_time()


def _split_time(
    senders: list[int], places: int, medium: Medium, timing: AirCompTiming
) -> tuple[int, float]:
    """The blocks and the lists' symbols that bring the most voxels, by the mean gains."""
    snr_symbols = timing.code.level_bits / medium.expected_downlink("grant", senders)[senders].min()
    left = medium.symbols_left("feedback") - math.ceil(snr_symbols)
    rate = _CHOICE_GAIN * medium.expected_uplink("feedback", senders)[senders].mean()
    blocks = np.arange(1, max(left // timing.block_symbols, 1) + 1)
    list_symbols = (left - blocks * timing.block_symbols).clip(0)
    best = np.minimum(blocks * places, (rate * list_symbols - _LIST_BITS) / _VOXEL_BITS).argmax()
    return int(blocks[best]), list_symbols[best]


def _own_rates(senders: list[int], subcarriers: NDArray, medium: Medium) -> NDArray:
    """The bits a symbol that each sender counts on from its own `subcarriers` [S, places]."""
    now = np.array([medium.interval])
    snr = medium.power_mw / np.take_along_axis(medium.helper_costs(now)[0, senders], subcarriers, 1)
    accuracy = 1 / (1 + medium.inversion_error(now)[0, senders, None])
    bits = shannon_bits(snr, medium.mean_snr[senders, None], accuracy, subcarriers.shape[1])
    return _MARGIN * bits.sum(axis=1)


def _go_round(sent: Voxels, order: NDArray, owner: NDArray, blocks: int) -> Blocks:
    """Each sender deals its rows round the blocks, into the places of which it is the `owner`."""
    turn = np.arange(len(order)) - sent.agent.searchsorted(sent.agent)
    agent, (place, block) = sent.agent[order], np.divmod(turn[order], blocks)
    everyone, heard = np.arange(sent.agents), np.array(sent.senders())
    subsets = agent == everyone[:, None], heard[:, None] == everyone, heard.searchsorted(agent)
    return Blocks(*subsets, block, owner.searchsorted(agent) + place, np.zeros(blocks, int))
