"""The tapped delay lines TDL-A and TDL-D of 3GPP TR 38.901."""

from typing import Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from airfusion_perception.radio.channels.base import complex_normal, delay_response, from_db
from airfusion_perception.radio.channels.flat import EqualLoss

# Delays in units of the delay spread, and powers in dB. TDL-D's first tap is the line of sight.
# fmt: off
TAPS = {
    "A": (
        (0, 0.3819, 0.4025, 0.5868, 0.461, 0.5375, 0.6708, 0.575, 0.7618, 1.5375, 1.8978, 2.2242,
         2.1718, 2.4942, 2.5119, 3.0582, 4.081, 4.4579, 4.5695, 4.7966, 5.0066, 5.3043, 9.6586),
        (-13.4, 0, -2.2, -4, -6, -8.2, -9.9, -10.5, -7.5, -15.9, -6.6, -16.7,
         -12.4, -15.2, -10.8, -11.3, -12.7, -16.2, -18.3, -18.9, -16.6, -19.9, -29.7),
    ),
    "D": (
        (0, 0, 0.035, 0.612, 1.363, 1.405, 1.804, 2.596, 1.775, 4.042, 7.937, 9.424, 9.708, 12.525),
        (-0.2, -13.5, -18.8, -21, -22.8, -17.9, -20.1, -21.9, -22.9, -27.8,
         -23.6, -24.8, -30, -27.7),
    ),
}
# fmt: on


class Tdl(EqualLoss):
    """`channel=tdl`: a tapped delay line of 3GPP TR 38.901, with correlated subcarriers.

    It has the fields of `EqualLoss` too.

    Attributes:
        profile: "A" has no line of sight, and "D" has one.
        delay_spread_ns: The RMS delay spread. The shorter it is, the flatter the band.

    Examples:
        >>> import airfusion_perception as af
        >>> import numpy as np
        >>> flat = af.Tdl(delay_spread_ns=0).fading(np.random.default_rng(0), 1, 1)
        >>> np.allclose(flat, flat[0, 0, 0])
        True
    """

    profile: Literal["A", "D"] = Field(
        default="A",
        description="The delay profile of 3GPP TR 38.901: `A` has no line of sight, and `D` has "
        "one.",
    )
    delay_spread_ns: float = Field(
        default=100.0,
        ge=0,
        le=1e5,
        description="The RMS delay spread in ns. A shorter one makes the channel flatter across "
        "the band.",
    )

    def fading(self, rng: np.random.Generator, intervals: int, agents: int) -> NDArray:
        delays, powers_db = map(np.array, TAPS[self.profile])
        taps = complex_normal(rng, (intervals, agents, len(delays)))
        if self.profile == "D":
            taps[..., 0] /= np.abs(taps[..., 0])
        taps *= np.sqrt(from_db(powers_db) / from_db(powers_db).sum())
        response = delay_response(delays * self.delay_spread_ns, self.subcarriers, self.spacing_khz)
        return np.einsum("ikt,tm->ikm", taps, response)  # BLAS would start threads of its own
