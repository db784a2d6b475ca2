"""The NR V2X sidelink: its carrier (TS 38.101-1), and fading by each link's state (TR 37.885)."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from airfusion_perception.common.seeds import Seed
from airfusion_perception.radio.channels.base import (
    ChannelState,
    Decibels,
    Site,
    complex_normal,
    delay_response,
    from_db,
    steering,
)
from airfusion_perception.radio.channels.rays import Rays
from airfusion_perception.radio.channels.tdl import TAPS
from airfusion_perception.radio.channels.v2v import V2v
from airfusion_perception.radio.slots import RESOURCE_BLOCK, SLOT_SYMBOLS, Slots

# By the spacing in kHz and the bandwidth in MHz
_RESOURCE_BLOCKS = {
    15: {10: 52, 20: 106, 30: 160, 40: 216},
    30: {10: 24, 20: 51, 30: 78, 40: 106},
    60: {10: 11, 20: 24, 30: 38, 40: 51},
}
# By the environment, and by whether a vehicle blocks the link: the RMS delay spread in ns, and the
# mean and the standard deviation of the K-factor in dB
_STATES = {
    ("highway", False): (5.0, 9.0, 3.5),
    ("highway", True): (5.0, 0.0, 4.5),
    ("urban", False): (21.0, 3.48, 2.0),
    ("urban", True): (46.0, 0.0, 4.5),
    ("urban_blocked", False): (56.0, -np.inf, 0.0),
}
_TAP_DELAYS, _TAP_POWERS = np.r_[0, TAPS["A"][0]], from_db(np.array(TAPS["A"][1]))
_UNUSED_SETTINGS = ("subcarriers", "coherence_symbols", "csi_age_ms")


class Sidelink(V2v):
    """`channel=sidelink`: NR V2X, with slots, half duplex, MCS and block errors.

    It has the path loss and the fields of `V2v`. Each link has a direct ray and the taps of TDL-A.
    Every ray leaves and arrives at a random angle to the cars' headings. The channel's
    correlation in time is therefore the product of two J0 terms, one for each end.

    Attributes:
        bandwidth_mhz: 10, 20, 30 or 40. With the spacing it decides `subcarriers`.
        spacing_khz: 15, 30 or 60.
        speed_kmh: The speed of both ends.
        retransmissions: How often a block that failed is sent again, at most.
        k_factor_db: A fixed K-factor in dB. By default each link draws its own.
        delay_spread_ns: A fixed RMS delay spread. By default the link's state decides.
        distance_m: A fixed distance of all helpers from the ego, for the path loss.

    Examples:
        >>> import airfusion_perception as af
        >>> af.Sidelink(bandwidth_mhz=20).subcarriers
        612
    """

    bandwidth_mhz: Literal[10, 20, 30, 40] = Field(
        default=10,
        description="The channel bandwidth in MHz. With the spacing, it sets the number of "
        "subcarriers.",
    )
    spacing_khz: float = Field(
        default=30.0,
        description="The subcarrier spacing in kHz: 15, 30 or 60. A slot then lasts 1, 0.5 or "
        "0.25 ms.",
    )
    subcarriers: int = Field(
        default=288,
        description="The number of subcarriers. It follows from the bandwidth and the spacing, "
        "and cannot be set.",
    )
    speed_kmh: float = Field(
        default=50.0,
        ge=0,
        le=1000,
        description="The speed of the vehicles at both ends of each link, in km/h.",
    )
    retransmissions: int = Field(
        default=3,
        ge=0,
        le=31,
        description="How often a failed transport block is sent again before the rest of its "
        "message is lost.",
    )
    k_factor_db: Decibels | None = Field(  # type: ignore[assignment]
        default=None,
        description="If set, every link has this Rician K-factor in dB. By default each link "
        "draws its own in each frame, from the distribution of its state.",
    )
    delay_spread_ns: float | None = Field(
        default=None,
        ge=0,
        le=1000,
        description="If set, every link has this RMS delay spread in ns. By default it follows "
        "from the link's state.",
    )
    distance_m: float | None = Field(
        default=None,
        gt=0,
        le=1e5,
        description="If set, every helper has the path loss of this distance in metres. What it "
        "senses does not change.",
    )

    @model_validator(mode="before")
    @classmethod
    def _fill_the_band(cls, values: Any) -> Any:
        if not isinstance(values, dict):
            return values
        spacing, bandwidth = values.get("spacing_khz", 30), values.get("bandwidth_mhz", 10)
        if spacing not in tuple(_RESOURCE_BLOCKS):
            raise ValueError(f"channel.spacing_khz={spacing} is not one of NR's: 15, 30 or 60.")
        if bandwidth not in tuple(_RESOURCE_BLOCKS[spacing]):
            raise ValueError(f"channel.bandwidth_mhz={bandwidth} has to be 10, 20, 30 or 40.")
        return values | {"subcarriers": RESOURCE_BLOCK * _RESOURCE_BLOCKS[spacing][bandwidth]}

    @property
    def slots(self) -> Slots:
        return Slots(self.retransmissions)

    @property
    def symbols_per_ms(self) -> float:
        return SLOT_SYMBOLS * self.spacing_khz / 15  # the cyclic prefix takes one part in 15

    def correlation(self, age_ms: Any) -> Any:
        return super().correlation(age_ms) ** 2

    def ignores(self, setting: str, over_the_air: bool) -> bool:
        if setting in ("speed_kmh", "csi_error_db"):
            return False  # they also affect the choice of an MCS
        return setting in _UNUSED_SETTINGS or super().ignores(setting, over_the_air)

    def distances_m(self, antennas: NDArray) -> NDArray:
        own = super().distances_m(antennas)
        return own if self.distance_m is None else self.distance_m * (np.arange(len(own)) > 0)

    def fading(self, rng: np.random.Generator, intervals: int, agents: int) -> NDArray:
        rays = self._rays(rng, np.zeros(agents, bool), np.zeros(agents))
        return rays.at(SLOT_SYMBOLS * np.arange(intervals))[:, 0]

    def draw(self, seed: Seed, site: Site, intervals: int) -> ChannelState:
        """An interval is a slot, and its gains are those at its start."""
        path_gain = self.mean_gains(seed, site)
        blocked = self.antennas_below_a_roof(site) > 0
        rays = self._rays(seed.rng("fading"), blocked, self.bearings(seed.rng("bearing"), site))
        rays = replace(rays, amplitude=rays.amplitude * np.sqrt(path_gain)[:, None, None])
        array = rays.at(SLOT_SYMBOLS * np.arange(max(intervals, 1)))
        return ChannelState(array[:, 0], path_gain, self.noise_mw(), array, rays)

    def _rays(self, rng: np.random.Generator, blocked: NDArray, bearings: NDArray) -> Rays:
        """The rays of K links with unit mean power. Ray 0 is the direct one.

        `blocked` [K] says whether a vehicle stands in each link.
        """
        # Each agent draws in turn, so that its link does not depend on how many others follow.
        normal = complex_normal(rng, (len(blocked), 4, len(_TAP_DELAYS)))
        amplitude = normal[:, 0]
        amplitude[:, 0] /= np.abs(amplitude[:, 0])
        leaves, arrives, at_array = np.angle(normal[:, 1:]).swapaxes(0, 1)  # uniform angles
        # The direct ray has a known bearing, which frees one draw for the K-factor.
        at_array[:, 0], k_factor_draw = bearings, np.sqrt(2) * normal[:, 3, 0].real
        power, response = self._delay_profiles(blocked, k_factor_draw)
        phases = steering(at_array, self.antennas).swapaxes(0, 1)
        doppler = self.doppler_hz * (np.cos(leaves) + np.cos(arrives)) / self.symbols_per_ms / 1e3
        return Rays((amplitude * np.sqrt(power))[:, None] * phases, doppler, response)

    def _delay_profiles(self, blocked: NDArray, k_factor_draw: NDArray) -> tuple[NDArray, NDArray]:
        """The rays' powers [K, R] and frequency responses [K, R, M], for standard normal draws [K].

        The delays are scaled so that each link has its RMS delay spread, direct ray included.
        """
        states = np.array([_STATES[self.environment, each] for each in blocked.tolist()])
        spread_ns, k_factor_db = states[:, 0], states[:, 1] + states[:, 2] * k_factor_draw
        if self.delay_spread_ns is not None:
            spread_ns[:] = self.delay_spread_ns
        if self.k_factor_db is not None:
            k_factor_db[:] = self.k_factor_db
        k = from_db(k_factor_db)[:, None]
        power = np.hstack([k, np.ones_like(k) * _TAP_POWERS / _TAP_POWERS.sum()]) / (k + 1)
        centred = _TAP_DELAYS - (power * _TAP_DELAYS).sum(axis=1, keepdims=True)
        scale_ns = spread_ns / np.sqrt((power * centred**2).sum(axis=1))
        response = delay_response(
            np.outer(scale_ns, _TAP_DELAYS), self.subcarriers, self.spacing_khz
        )
        return power, response.reshape(*power.shape, -1)
