"""The structure of an NR slot."""

from dataclasses import dataclass

SLOT_SYMBOLS = 14
USABLE_SYMBOLS = 12  # the first repeats the second for gain control, and the last is a guard
RESOURCE_BLOCK = 12  # subcarriers


@dataclass(frozen=True)
class Slots:
    """The link layer's parameters on a channel with slots."""

    retransmissions: int  # how often a failed block is sent again
