"""Sending voxel lists to the ego, alone or in packets with a digital payload."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.features.voxels import Voxels
from airfusion_perception.fusion.selection import longest_start, queues
from airfusion_perception.radio.medium import Medium, carrier_of


def list_bits(cells: NDArray, medium: Medium) -> int:
    """The length of a list of ascending `cells`, at least one."""
    return carrier_of(medium).list_code.bits(cells)


def _feedback_bits(agent: NDArray, cell: NDArray, medium: Medium, more_bits: int) -> NDArray:
    """The bits [K] of each agent's list plus `more_bits`, or 0 for an agent without rows."""
    lists = np.split(cell, np.searchsorted(agent, np.arange(1, medium.agents)))
    return np.array([list_bits(own, medium) + more_bits if len(own) else 0 for own in lists])


def send_lists(
    voxels: Voxels, medium: Medium, more_bits: int = 0, within: float = math.inf
) -> Voxels:
    """The sparsity feedback. Returns the rows of the agents whose whole list has arrived.

    Each list is `more_bits` longer, and the phase ends after `within` symbols at the latest.
    """
    bits = _feedback_bits(voxels.agent, voxels.cell, medium, more_bits)
    whole = medium.send("feedback", bits, within) >= bits
    return voxels if whole.all() else voxels.take(whole[voxels.agent])


class PacketRoom:
    """Estimates the largest packet that each of `senders` can deliver in the time that is left."""

    def __init__(self, medium: Medium, senders: Sequence[int]) -> None:
        self._medium, carrier = medium, carrier_of(medium)
        self._list_rate = medium.expected_uplink("feedback", senders)
        self._data_rate = medium.expected_uplink("data", senders)
        # The list and the payload each end on a whole symbol.
        self._symbols = carrier.settings.packet_fill * (carrier.symbols_after_pilots(senders) - 1)
        self._data_symbols = medium.symbols_left("data")

    def fits(self, agent: int, cells: NDArray, payload_bits: float) -> bool:
        """Whether a list of ascending `cells` and its payload fit."""
        data = payload_bits / self._data_rate[agent]
        if data > min(self._data_symbols, self._symbols):
            return False
        return data + list_bits(cells, self._medium) / self._list_rate[agent] <= self._symbols


def send_packets(
    agent: NDArray,
    cell: NDArray,
    priority: NDArray,
    payload_bits: NDArray,
    medium: Medium,
    opening_bits: int = 0,
) -> NDArray:
    """Send N rows digitally, best first, and return a mask [N] of those that arrive.

    A packet lists some cells and then carries their payloads. Each sender fills one with what it
    expects to get through, and goes on with further packets for as long as time is left. So it
    lists only what it sends. Its first list is `opening_bits` longer. Rows are ordered by agent
    and then by cell.
    """
    waiting, arrived = queues(agent, priority), np.zeros(len(cell), bool)
    while waiting:
        room, packet = PacketRoom(medium, list(waiting)), np.zeros(len(cell), bool)
        for k, queue in list(waiting.items()):
            first = longest_start(
                queue,
                lambda rows: room.fits(k, cell[rows], payload_bits[rows].sum()),  # noqa: B023
            )
            packet[first], waiting[k] = True, queue[len(first) :]
            if not len(first) or not len(waiting[k]):
                del waiting[k]
        lists, opening_bits = _feedback_bits(agent[packet], cell[packet], medium, opening_bits), 0
        bits = np.bincount(agent, payload_bits * packet, medium.agents)
        listed, delivered = carrier_of(medium).send_packets(lists, bits)
        end = np.cumsum(payload_bits * packet) - (bits.cumsum() - bits)[agent]
        arrived |= packet & listed[agent] & (end <= delivered[agent] + 1e-6)
    return arrived
