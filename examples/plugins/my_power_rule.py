"""A power rule from outside the package: `link.power_rule=my_power_rule.CappedInversion`."""

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from airfusion_perception import PowerRule, Uplinks


class CappedInversion(PowerRule):
    """Senders invert their channel, but compensate a fade by at most `link.max_boost_db`.

    Features in a deeper fade arrive too weak, and in return the whole block gets a higher SNR.
    """

    max_boost_db: float = Field(default=3.0, ge=0, le=100)

    def amplitudes(self, links: Uplinks, snr: NDArray) -> NDArray:
        lowest_gain = links.mean_gain * 10 ** (-self.max_boost_db / 20)
        return np.sqrt(snr) / np.maximum(links.gain, lowest_gain)
