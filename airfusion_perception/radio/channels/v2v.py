"""Vehicle-to-vehicle propagation after 3GPP TR 37.885, from the frame's own geometry."""

from typing import Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from airfusion_perception.geometry.boxes import box_coordinates
from airfusion_perception.radio.channels.base import (
    THERMAL_DBM_PER_HZ,
    Channel,
    Decibels,
    Site,
    from_db,
)
from airfusion_perception.radio.channels.flat import rice

NEAREST_M = (
    3.0  # the formulas do not hold at shorter range, and an ego that transmits is at distance 0
)

# The loss at 1 m and 1 GHz, its growth per decade of distance and of frequency, and shadowing
_PATH_LOSS_DB = {
    "highway": (32.4, 20.0, 20.0, 3.0),
    "urban": (38.77, 16.7, 18.2, 3.0),
    "urban_blocked": (36.85, 30.0, 18.9, 4.0),
}


class V2v(Channel):
    """`channel=v2v`: the path loss of 3GPP TR 37.885 from the frame's poses, with thermal noise.

    Its subcarriers fade as those of `Rician`. It has the fields of `Channel` too.

    Attributes:
        environment: "highway", "urban" or "urban_blocked". The last puts a building in every
            link, since the data sets do not label them.
        noise_figure_db: The receiver's noise over -174 dBm/Hz.
        k_factor_db: The power of the line of sight over that of the scatter.
        shadowing: Whether each link draws a log-normal loss for each frame.
        blockage: Whether a labelled vehicle between two antennas adds a loss.
        antenna_drop_m: How far the antenna is below the LiDAR.

    Examples:
        >>> import airfusion_perception as af
        >>> import numpy as np
        >>> from airfusion_perception.radio import Site
        >>> site = Site(np.array([[0.0, 0, 0], [100, 0, 0]]))
        >>> road = af.V2v(environment="highway", shadowing=False)
        >>> round(10 * np.log10(road.path_gain(np.random.default_rng(0), site)[1]))  # dB
        -88
    """

    environment: Literal["highway", "urban", "urban_blocked"] = Field(
        default="urban",
        description="The propagation scenario of 3GPP TR 37.885. `urban_blocked` puts a building "
        "in every link, since the data sets do not label buildings.",
    )
    noise_figure_db: float = Field(
        default=9.0,
        ge=0,
        le=100,
        description="The receiver's noise figure in dB, on top of thermal noise of -174 dBm/Hz.",
    )
    k_factor_db: Decibels = Field(
        default=3.0,
        description="The Rician K-factor in dB: the power of the line of sight over that of the "
        "scattered paths.",
    )
    shadowing: bool = Field(
        default=True,
        description="Whether each link draws a log-normal shadowing loss in each frame.",
    )
    blockage: bool = Field(
        default=True, description="Whether a labelled vehicle between two antennas adds a loss."
    )
    antenna_drop_m: float = Field(
        default=0.3,
        ge=-10,
        le=10,
        description="How far each antenna is below its LiDAR, in metres.",
    )

    def fading(self, rng: np.random.Generator, intervals: int, agents: int) -> NDArray:
        return rice(rng, (intervals, agents, self.subcarriers), self.k_factor_db)

    def noise_mw(self) -> float:
        return from_db(THERMAL_DBM_PER_HZ + self.noise_figure_db) * self.spacing_khz * 1e3

    def path_gain(self, rng: np.random.Generator, site: Site) -> NDArray:
        decades = np.log10(self.distances_m(site.antennas).clip(NEAREST_M))
        base, per_distance, per_frequency, spread = _PATH_LOSS_DB[self.environment]
        loss_db = base + per_distance * decades + per_frequency * np.log10(self.carrier_ghz)
        shadow, blocked = rng.standard_normal((len(decades), 2)).T
        loss_db += self.shadowing * spread * shadow
        below = self.antennas_below_a_roof(site)
        mean = np.where(below == 2, 9, 5) + np.maximum(15 * decades - 41, 0)
        loss_db += (below > 0) * np.maximum(mean + np.where(below == 2, 4.5, 4) * blocked, 0)
        return from_db(-loss_db)

    def distances_m(self, antennas: NDArray) -> NDArray:
        return np.linalg.norm(antennas - antennas[0], axis=1)

    def bearings(self, rng: np.random.Generator, site: Site) -> NDArray:
        """The true bearings. The ego's antennas form a line across the car."""
        x, y, _ = (site.antennas - site.antennas[0]).T
        return np.arctan2(y, x)

    def antennas_below_a_roof(self, site: Site) -> NDArray:
        """How many of each link's two ends [K] are lower than a vehicle between them."""
        if not self.blockage or self.environment == "urban_blocked":
            return np.zeros(len(site.antennas), int)
        antennas = site.antennas - [0, 0, self.antenna_drop_m]
        top = _tallest_blocker(antennas, site.vehicles)
        return (antennas[:, 2] < top).astype(int) + (antennas[0, 2] < top)


def _tallest_blocker(antennas: NDArray, boxes: NDArray) -> NDArray:
    """The highest roof [K] between each agent and the ego, or -inf. Their own cars do not count."""
    ends = np.stack(box_coordinates(antennas, boxes))  # [2, K, N]
    half = boxes[:, 3:5].T[:, None] / 2
    carries = (np.abs(ends) <= half).all(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        crossings = np.stack([-half - ends[:, :1], half - ends[:, :1]]) / (ends - ends[:, :1])
    enters, leaves = crossings.min(axis=0).max(axis=0), crossings.max(axis=0).min(axis=0)
    blocks = (enters < leaves) & (enters < 1) & (leaves > 0) & ~carries & ~carries[0]
    return np.where(blocks, boxes[:, 2] + boxes[:, 5] / 2, -np.inf).max(axis=1, initial=-np.inf)
