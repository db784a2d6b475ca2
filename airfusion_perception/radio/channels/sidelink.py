"""The NR V2X sidelink: its carrier (TS 38.101-1), and fading by each link's state (TR 37.885)."""

from dataclasses import replace
from functools import lru_cache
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
# The RMS delay spread in ns and the K-factor in dB
_STATES = {
    "highway": (5.0, 9.0),
    "urban": (21.0, 3.48),
    "behind_vehicle": (46.0, 0.0),
    "urban_blocked": (56.0, -np.inf),
}
_DERIVED = ("subcarriers", "coherence_symbols", "csi_age_ms")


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
        k_factor_db: In place of the K-factor of each link's state.
        delay_spread_ns: In place of the RMS delay spread of each link's state.
        distance_m: In place of each helper's distance from the ego.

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
        description="If set, every link has this Rician K-factor in dB. By default it follows "
        "from the link's state.",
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
            return False  # they also decide how well the ego can choose an MCS
        return setting in _DERIVED or super().ignores(setting, over_the_air)

    def distances_m(self, antennas: NDArray) -> NDArray:
        own = super().distances_m(antennas)
        return own if self.distance_m is None else self.distance_m * (np.arange(len(own)) > 0)

    def fading(self, rng: np.random.Generator, intervals: int, agents: int) -> NDArray:
        rays = self._rays(rng, [self.environment] * agents, np.zeros(agents))
        return rays.at(SLOT_SYMBOLS * np.arange(intervals))[:, 0]

    def draw(self, seed: Seed, site: Site, intervals: int) -> ChannelState:
        """An interval is a slot, and its gains are those at its start."""
        path_gain = self.mean_gains(seed, site)
        hidden = self.antennas_below_a_roof(site) > 0
        states = ["behind_vehicle" if blocked else self.environment for blocked in hidden]
        rays = self._rays(seed.rng("fading"), states, self.bearings(seed.rng("bearing"), site))
        rays = replace(rays, amplitude=rays.amplitude * np.sqrt(path_gain)[:, None, None])
        array = rays.at(SLOT_SYMBOLS * np.arange(max(intervals, 1)))
        return ChannelState(array[:, 0], path_gain, self.noise_mw(), array, rays)

    def _rays(self, rng: np.random.Generator, states: list[str], bearings: NDArray) -> Rays:
        """The rays of links in these `states`, with unit mean power. Ray 0 is the direct one."""
        profiles = [
            _profile(
                _STATES[state][0] if self.delay_spread_ns is None else self.delay_spread_ns,
                _STATES[state][1] if self.k_factor_db is None else self.k_factor_db,
                self.subcarriers,
                self.spacing_khz,
            )
            for state in states
        ]
        power, response = map(np.array, zip(*profiles, strict=True))
        # One draw for each agent in turn, so that its rays do not depend on how many others follow
        normal = complex_normal(rng, (len(states), 4, power.shape[1]))
        amplitude = normal[:, 0]
        leaves, arrives, at_array = np.angle(normal[:, 1:]).swapaxes(0, 1)  # uniform angles
        amplitude[:, 0] /= np.abs(amplitude[:, 0])
        at_array[:, 0] = bearings
        phases = steering(at_array, self.antennas).swapaxes(0, 1)
        doppler = self.doppler_hz * (np.cos(leaves) + np.cos(arrives)) / self.symbols_per_ms / 1e3
        return Rays((amplitude * np.sqrt(power))[:, None] * phases, doppler, response)


@lru_cache(maxsize=16)
def _profile(
    spread_ns: float, k_factor_db: float, subcarriers: int, spacing_khz: float
) -> tuple[NDArray, NDArray]:
    """The rays' powers [R] and frequency responses [R, M]. The spread counts the direct ray in."""
    delays, scattered = np.r_[0, TAPS["A"][0]], from_db(np.array(TAPS["A"][1]))
    k = from_db(k_factor_db)
    power = np.r_[k, scattered / scattered.sum()] / (k + 1)
    delays_ns = delays * spread_ns / np.sqrt(power @ (delays - power @ delays) ** 2)
    return power, delay_response(delays_ns, subcarriers, spacing_khz)
