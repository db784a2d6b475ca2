"""Sub-channels and transport block sizes of the NR sidelink (3GPP TS 38.214, clause 8.1.3.2)."""

import math
from bisect import bisect_left
from functools import cache

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.radio.links.slotted import mcs
from airfusion_perception.radio.slots import RESOURCE_BLOCK, USABLE_SYMBOLS

DMRS_ELEMENTS = 12  # in each resource block: every other subcarrier of two symbols
_SUBCHANNEL_SIZES = (10, 12, 15, 20, 25, 50, 75, 100)  # in resource blocks, from TS 38.331
_FIRST_STAGE_ELEMENTS = 240  # the first control stage takes 10 resource blocks for two symbols
_SECOND_STAGE_BITS = 35 + 24  # the second control stage and its CRC
_LARGEST_SMALL_BLOCK = 3824
# fmt: off
_SMALL_BLOCKS = (  # TS 38.214, table 5.1.3.2-1
    *range(24, 192, 8), *range(192, 384, 16), *range(384, 576, 24), *range(576, 768, 32),
    768, 808, 848, 888, 928, 984, 1032, 1064, *range(1128, 1352, 32), *range(1352, 1928, 64),
    1928, 2024, 2088, 2152, 2216, 2280, *range(2408, 2856, 64),
    2856, 2976, 3104, 3240, 3368, 3496, 3624, 3752, 3824,
)
# fmt: on


def subchannels(subcarriers: int) -> tuple[int, int]:
    """The number of sub-channels in a band, and the subcarriers of each.

    The band has as many as fit, and they have the largest size that the standard then allows.
    """
    blocks = subcarriers // RESOURCE_BLOCK
    count = blocks // _SUBCHANNEL_SIZES[0]
    return count, RESOURCE_BLOCK * max(n for n in _SUBCHANNEL_SIZES if n * count <= blocks)


def transport_block_bits(resource_blocks: int, index: int, pilot_elements: int, beta: float) -> int:
    """The payload of one slot in bits, without its CRC. It is 0 if control leaves no room.

    Args:
        resource_blocks: The width of the sender's sub-channels.
        index: The MCS index.
        pilot_elements: The resource elements in each resource block that carry pilots.
        beta: The data's code rate divided by that of the second control stage.
    """
    rate = mcs.CODE_RATE[index]
    second_stage = math.ceil(_SECOND_STAGE_BITS * beta / (2 * rate))  # it always uses QPSK
    elements = (USABLE_SYMBOLS * RESOURCE_BLOCK - pilot_elements) * resource_blocks
    elements -= _FIRST_STAGE_ELEMENTS + second_stage
    return round_block_size(elements * mcs.EFFICIENCY[index], rate) if elements > 0 else 0


def round_block_size(bits: float, code_rate: float) -> int:
    """Round a number of information bits to a valid block size (TS 38.214, clause 5.1.3.2)."""
    if bits <= _LARGEST_SMALL_BLOCK:
        step = 2 ** max(math.floor(math.log2(bits)) - 6, 3)
        return _SMALL_BLOCKS[bisect_left(_SMALL_BLOCKS, bits // step * step)]
    step = 2 ** (math.floor(math.log2(bits - 24)) - 5)
    with_crc = max(step * math.floor((bits - 24) / step + 0.5), 3840) + 24
    if code_rate <= 1 / 4:
        code_blocks = math.ceil(with_crc / 3816)
    else:
        code_blocks = math.ceil(with_crc / 8424) if with_crc > 8448 else 1
    return 8 * code_blocks * math.ceil(with_crc / (8 * code_blocks)) - 24


def crc_bits(block_bits: int) -> int:
    return 16 if block_bits <= _LARGEST_SMALL_BLOCK else 24


@cache
def block_sizes(subcarriers: int, pilot_symbols: int = 0) -> NDArray:
    """The payload in bits for each MCS, in a slot with `pilot_symbols` besides the DMRS."""
    pilots = DMRS_ELEMENTS + RESOURCE_BLOCK * pilot_symbols
    return np.array(
        [
            transport_block_bits(subcarriers // RESOURCE_BLOCK, index, pilots, _beta(index))
            for index in range(len(mcs.EFFICIENCY))
        ]
    )


def choose_mcs(sizes: NDArray, snr_db: float, bits: float = math.inf) -> int:
    """The most robust MCS that holds `bits`, or else the fastest one that `snr_db` supports."""
    fastest = max(int(mcs.highest_mcs(snr_db)), int(np.argmax(sizes > 0)))
    return int(np.minimum(sizes[: fastest + 1], bits).argmax())


def _beta(index: int) -> float:
    """The reference channels of TS 38.521-4 use 3.5 with MCS 4, and 5 with 16-QAM and 64-QAM.

    Below MCS 4 half of that is used, or the second control stage would fill most of a sub-channel.
    """
    return 1.75 if index < 4 else 3.5 if index < 10 else 5
