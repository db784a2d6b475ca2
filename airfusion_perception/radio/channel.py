"""What every channel model shares: the band, the noise, the impairments and the drawing."""

from abc import abstractmethod
from dataclasses import dataclass, field
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, field_validator

from airfusion_perception.common.errors import InputError
from airfusion_perception.common.seeds import Seed
from airfusion_perception.common.settings import Plugin

Decibels = Annotated[float, Field(ge=-300, le=300)]


def from_db(value: Any) -> Any:
    """dB to a ratio of powers, and dBm to mW."""
    return 10 ** (value / 10)


def complex_normal(rng: np.random.Generator, shape: tuple[int, ...]) -> NDArray:
    """CN(0, 1): each of the two parts has variance 1/2."""
    return rng.standard_normal((*shape, 2)).view(np.complex128)[..., 0] / np.sqrt(2)


@dataclass(frozen=True)
class Site:
    """The scene as the radio sees it, in the ego's frame."""

    antennas: NDArray  # [K, 3] in metres, the ego's first
    vehicles: NDArray = field(default_factory=lambda: np.empty((0, 7)))  # boxes


@dataclass(frozen=True)
class ChannelState:
    """The true gains of a frame. Row 0 serves an ego that transmits."""

    gains: NDArray  # complex [intervals, K, M]
    path_gain: NDArray  # [K], the mean of |h|^2
    noise_mw: float  # N0, the variance of the complex noise on one subcarrier

    def cost(self) -> NDArray:
        """N0 / |h|^2 in mW, [intervals, K, M]."""
        return inversion_cost(self.gains, self.noise_mw)


def inversion_cost(gains: NDArray, noise_mw: float) -> NDArray:
    """The paper's c = N0 / |h|^2: the power in mW that gives an SNR of 1 on a subcarrier."""
    with np.errstate(divide="ignore", over="ignore"):
        return noise_mw / np.abs(gains) ** 2


class Channel(Plugin):
    """A channel model. Its fields are its settings."""

    subcarriers: int = Field(default=26, ge=1, le=4096)
    spacing_khz: float = Field(default=120.0, gt=0, le=1e5)
    carrier_ghz: float = Field(default=5.9, gt=0, le=1000)
    coherence_symbols: int = Field(default=128, ge=1, le=10**9)
    helper_loss_db: tuple[Decibels, ...] = ()  # further loss of the first helpers

    csi_error_db: float | None = Field(default=None, ge=-1000, le=40)
    phase_error_deg: float = Field(default=0.0, ge=0, le=360)
    timing_error_ns: float = Field(default=0.0, ge=0, le=1e5)
    speed_kmh: float = Field(default=0.0, ge=0, le=1000)
    csi_age_ms: float = Field(default=0.5, ge=0, le=1000)

    @field_validator("csi_error_db", mode="before")
    @classmethod
    def _no_error_is_off(cls, value: Any) -> Any:
        return None if value == -np.inf else value

    @abstractmethod
    def fading(self, rng: np.random.Generator, intervals: int, agents: int) -> NDArray:
        """Complex gains of unit mean power, [intervals, agents, subcarriers]."""

    @abstractmethod
    def path_gain(self, rng: np.random.Generator, site: Site) -> NDArray:
        """The mean of |h|^2 from each agent to the ego, [K]. It holds for a frame."""

    @abstractmethod
    def noise_mw(self) -> float:
        """The noise power on one subcarrier."""

    def ideal(self) -> "Channel":
        """The same channel with no impairment."""
        return self.replace(csi_error_db=None, phase_error_deg=0, timing_error_ns=0, speed_kmh=0)

    def draw(self, seed: Seed, site: Site, intervals: int) -> ChannelState:
        """The first `intervals` coherence intervals of a frame.

        They are drawn in runs of fixed lengths, so that asking for more leaves the first ones
        as they were. Schemes of different airtime therefore see the same channels.
        """
        agents = len(site.antennas)
        loss_db = np.array([0, *self.helper_loss_db, *[0] * agents][:agents])
        path_gain = self.path_gain(seed.rng("path"), site) / from_db(loss_db)
        rng, runs, drawn = seed.rng("fading"), [], 0
        while drawn < max(intervals, 1):
            length = max(3 * drawn, 4)
            runs.append(self.fading(rng, length, agents))
            drawn += length
            if (
                runs[-1].shape != (length, agents, self.subcarriers)
                or not np.isfinite(runs[-1]).all()
            ):
                raise InputError(
                    f"{type(self).__name__}.fading has to return finite gains of shape "
                    f"{(length, agents, self.subcarriers)}, and gave {runs[-1].shape}."
                )
        gains = np.concatenate(runs)[: max(intervals, 1)] * np.sqrt(path_gain)[:, None]
        return ChannelState(gains, path_gain, self.noise_mw())
