"""NR's modulation and coding schemes (TS 38.214, table 5.1.3.1-1), and their block error rates.

An MCS has a block error rate of 50 % at an SNR that lies a fixed gap above the Shannon limit.
Around that SNR the error rate follows a normal distribution in dB, which is steeper for longer
blocks. The gaps and the slope were fitted to Sionna's simulations of NR's LDPC codes.
"""

import math

import numpy as np
from numpy.typing import NDArray

_LONGEST_CODE_BLOCK = 8448
_WIDTH_DB = 6.0  # the deviation of the normal curve, times the root of the block's length
# By the bits per QAM symbol: the gap in dB, and the code rates times 1024
_TABLE = {
    2: (1.7, (120, 157, 193, 251, 308, 379, 449, 526, 602, 679)),
    4: (2.1, (340, 378, 434, 490, 553, 616, 658)),
    6: (2.6, (438, 466, 517, 567, 616, 666, 719, 772, 822, 873, 910, 948)),
}
_ORDER, _GAP_DB, _RATE = np.array(
    [(order, gap_db, rate) for order, (gap_db, rates) in _TABLE.items() for rate in rates]
).T
CODE_RATE = _RATE / 1024  # by the MCS index
EFFICIENCY = _ORDER * CODE_RATE  # in bits per resource element
THRESHOLD_DB = 10 * np.log10(2**EFFICIENCY - 1) + _GAP_DB


def highest_mcs(snr_db: NDArray | float) -> NDArray:
    """The index of the fastest MCS whose threshold is reached, or 0 if there is none."""
    return (np.searchsorted(THRESHOLD_DB, snr_db, "right") - 1).clip(0)


def effective_snr_db(snr: NDArray, mcs: int) -> float:
    """The flat SNR in dB that has the same mean capacity as the subcarriers' `snr` [M].

    Each subcarrier's capacity is capped, because a QAM symbol holds a limited number of bits.
    """
    gap = 10 ** (_GAP_DB[mcs] / 10)
    bits = np.minimum(np.log2(1 + snr / gap), _ORDER[mcs] + 1).mean()
    return 10 * math.log10(max(gap * (2**bits - 1), 1e-30))


def block_error_rate(snr_db: float, mcs: int, bits: float) -> float:
    """The chance that a transport block of so many bits, with its CRC, is not decoded."""
    parts = math.ceil(bits / _LONGEST_CODE_BLOCK)
    margin = (snr_db - THRESHOLD_DB[mcs]) / (_WIDTH_DB / math.sqrt(bits / parts))
    return 1 - (1 - math.erfc(margin / math.sqrt(2)) / 2) ** parts
