"""AirComp's shortest frame, in which the pairing goes ahead of the lists.

With senders apart, and as many places for each, VoCa-PPA needs nothing from the lists. So one
message gives each helper its subcarriers for the list and for the data. Nothing is added in the
air, so no SNR has to be agreed: each helper sends at its full power, and its list ends with
the load from which the ego knows the scale.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.fusion.blocks import Blocks
from airfusion_perception.fusion.grant import Schedule
from airfusion_perception.fusion.medium import Medium
from airfusion_perception.fusion.packets import list_bits, send_lists, shortens_lists
from airfusion_perception.fusion.selection import best_that_fit
from airfusion_perception.fusion.timing import AirCompTiming
from airfusion_perception.fusion.voxels import Voxels
from airfusion_perception.radio import control
from airfusion_perception.solver import Pairing

# About what a list takes with its load, and for each voxel, in the long form and in the short one
_LONG_LIST_BITS, _SHORT_LIST_BITS = (85, 11), (25, 11.5)
_CHOICE_GAIN = 1.3  # about how much faster chosen subcarriers are than any
_MARGIN = 0.95  # the share of its estimated rate that a helper counts on


def early_schedule(
    offered: Voxels,
    senders: list[int],
    medium: Medium,
    timing: AirCompTiming,
    pair: Callable[[NDArray, NDArray], Pairing],
    in_order: bool,
) -> Schedule | None:
    """Send the pairing and the lists, and reserve the blocks, all in the present interval.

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
    rates = medium.assign(owner, subcarriers.ravel())

    blocks, list_symbols = _split_time(senders, places, medium, timing)
    room = _MARGIN * rates * list_symbols

    def fits(k: int, cells: NDArray) -> bool:
        return len(cells) <= blocks * places and list_bits(cells, medium) + level_bits <= room[k]

    sent = send_lists(best_that_fit(offered, fits), medium, level_bits, list_symbols)
    if not len(sent.cell):
        return None
    blocks = min(blocks, np.bincount(sent.agent).max())
    interval = np.array(medium.reserve_blocks(blocks, timing.block_symbols))
    if len(interval) < blocks:
        return None
    order = np.argsort(sent.cell, kind="stable")
    voxel, cell, cut = np.argsort(order), sent.cell[order], _go_round(sent, order, owner, blocks)
    pairing = replace(pairing, subcarrier=subcarriers.reshape(1, -1))
    return Schedule(sent, voxel, cell, cut, len(owner), interval, (), timing.code, pairing)


def _split_time(
    senders: list[int], places: int, medium: Medium, timing: AirCompTiming
) -> tuple[int, float]:
    """The blocks and the lists' symbols that bring the most voxels, by the mean gains."""
    left = medium.symbols_left("feedback")
    rate = _CHOICE_GAIN * medium.expected_uplink("feedback", senders)[senders].mean()
    blocks = np.arange(1, max(left // timing.block_symbols, 1) + 1)
    list_symbols = (left - blocks * timing.block_symbols).clip(0)
    once, each = _SHORT_LIST_BITS if shortens_lists(medium) else _LONG_LIST_BITS
    best = np.minimum(blocks * places, (rate * list_symbols - once) / each).argmax()
    return int(blocks[best]), list_symbols[best]


def _go_round(sent: Voxels, order: NDArray, owner: NDArray, blocks: int) -> Blocks:
    """Each sender deals its rows round the blocks, into the places of which it is the `owner`."""
    turn = np.arange(len(order)) - sent.agent.searchsorted(sent.agent)
    agent, (place, block) = sent.agent[order], np.divmod(turn[order], blocks)
    everyone, heard = np.arange(sent.agents), np.array(sent.senders())
    subsets = agent == everyone[:, None], heard[:, None] == everyone, heard.searchsorted(agent)
    return Blocks(*subsets, block, owner.searchsorted(agent) + place, np.zeros(blocks, int))
