"""The base of all channel models: the band, the noise, the impairments and random draws."""

from abc import abstractmethod
from dataclasses import dataclass, field
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, field_validator

from airfusion_perception.common.errors import InputError
from airfusion_perception.common.seeds import Seed
from airfusion_perception.common.settings import Plugin
from airfusion_perception.radio.channels.rays import Rays
from airfusion_perception.radio.slots import Slots

Decibels = Annotated[float, Field(ge=-300, le=300)]
IMPAIRMENTS = ("csi_error_db", "phase_error_deg", "timing_error_ns", "speed_kmh", "csi_age_ms")
THERMAL_DBM_PER_HZ = -174.0
_LIGHT_M_PER_NS = 0.299792458


def from_db(value: Any) -> Any:
    """dB to a ratio of powers, and dBm to mW."""
    return 10 ** (value / 10)


def complex_normal(rng: np.random.Generator, shape: tuple[int, ...]) -> NDArray:
    """CN(0, 1): each of the two parts has variance 1/2."""
    return rng.standard_normal((*shape, 2)).view(np.complex128)[..., 0] / np.sqrt(2)


def steering(bearings: NDArray, antennas: int) -> NDArray:
    """The steering vectors [N, ...] of a linear array with half-wavelength spacing."""
    return np.exp(1j * np.pi * np.multiply.outer(np.arange(antennas), np.sin(bearings)))


def delay_response(delays_ns: NDArray, subcarriers: int, spacing_khz: float) -> NDArray:
    """The phase that each of R delays gives to each subcarrier, complex [R, M]."""
    frequencies_ghz = np.arange(subcarriers) * spacing_khz * 1e-6
    return np.exp(-2j * np.pi * np.outer(delays_ns, frequencies_ghz))


@dataclass(frozen=True)
class Site:
    """The scene as the radio sees it, in the ego's frame.

    Attributes:
        antennas: [K, 3], each agent's position in metres, the ego's first.
        vehicles: [N, 7], the labelled boxes, which may stand between them.

    Examples:
        >>> import numpy as np
        >>> from airfusion_perception.radio import Site
        >>> Site(np.array([[0.0, 0, 0], [30, 4, 0]])).vehicles.shape
        (0, 7)
    """

    antennas: NDArray  # [K, 3] in metres, the ego's first
    vehicles: NDArray = field(default_factory=lambda: np.empty((0, 7)))  # boxes


@dataclass(frozen=True)
class ChannelState:
    """The true gains of a frame. Agent 0's gains are used only if the ego transmits too."""

    gains: NDArray  # complex [intervals, K, M], at the ego's first antenna
    path_gain: NDArray  # [K], the mean of |h|^2
    noise_mw: float  # N0, the variance of the complex noise on one subcarrier
    array: NDArray | None = None  # [intervals, N, K, M] at all antennas, where there may be several
    rays: Rays | None = None  # of a channel with slots: the gains at any moment

    def cost(self) -> NDArray:
        """N0 / |h|^2 in mW, [intervals, K, M]."""
        return inversion_cost(self.gains, self.noise_mw)


def inversion_cost(gains: NDArray, noise_mw: float) -> NDArray:
    """The paper's c = N0 / |h|^2: the power in mW that gives an SNR of 1 on a subcarrier."""
    with np.errstate(divide="ignore", over="ignore"):
        return noise_mw / np.abs(gains) ** 2


class Channel(Plugin):
    """The base of all channel models. Its fields are its settings, as `channel.<field>`.

    On subcarrier m the ego receives y[m] = sum over k of h[k, m] x[k, m] + z[m]. The gain h is
    `fading` times the root of `path_gain`. The noise z is complex normal with variance `noise_mw`,
    half of it in each of I and Q. The symbols x of one sender have at most `power_dbm` together.

    Attributes:
        subcarriers: M, their number.
        spacing_khz: Their spacing. An OFDM symbol lasts one over it.
        carrier_ghz: The carrier frequency, for the path loss and the Doppler shift.
        coherence_symbols: The OFDM symbols for which one draw of the fading holds.
        helper_loss_db: A further loss for the first helpers, in their order.
        antennas: N, the number of the ego's receive antennas.
        csi_error_db: The power of an added CSI error, in dB relative to the link's mean gain.
        phase_error_deg: The standard deviation of a sender's phase offset.
        timing_error_ns: The standard deviation of a sender's time offset.
        speed_kmh: The speed at which the gains decorrelate.
        csi_age_ms: The age of a channel estimate when it is used.
        peak_limit_db: A sender's waveform is clipped this far above its mean power.
        frequency_offset_hz: The standard deviation of a sender's carrier offset.

    Examples:
        >>> import airfusion_perception as af
        >>> import numpy as np
        >>> class FreeSpace(af.Channel):
        ...     def fading(self, rng, intervals, agents):
        ...         return np.ones((intervals, agents, self.subcarriers), complex)
        ...     def path_gain(self, rng, site):
        ...         metres = np.linalg.norm(site.antennas - site.antennas[0], axis=1).clip(1)
        ...         return (0.3 / self.carrier_ghz / (4 * np.pi * metres)) ** 2
        ...     def noise_mw(self):
        ...         return 1e-11
        >>> frame = af.open_dataset("demo")[0]
        >>> af.perceive(af.load_model(), frame, channel=FreeSpace()).voxels_sent > 0
        True
    """

    subcarriers: int = Field(
        default=26, ge=1, le=4096, description="The number of OFDM subcarriers, M."
    )
    spacing_khz: float = Field(
        default=120.0,
        gt=0,
        le=1e5,
        description="The subcarrier spacing in kHz. An OFDM symbol lasts one over it.",
    )
    carrier_ghz: float = Field(
        default=5.9,
        gt=0,
        le=1000,
        description="The carrier frequency in GHz, which sets the path loss and the Doppler shift.",
    )
    coherence_symbols: int = Field(
        default=128,
        ge=1,
        le=10**9,
        description="The number of OFDM symbols for which one draw of the fading holds.",
    )
    helper_loss_db: tuple[Decibels, ...] = Field(
        default=(), description="Additional path loss in dB for the first helpers, in their order."
    )
    antennas: int = Field(
        default=1, ge=1, le=64, description="The number of the ego's receive antennas, N."
    )

    csi_error_db: float | None = Field(
        default=None,
        ge=-1000,
        le=40,
        description="The power of an additional error in each channel estimate, in dB relative to "
        "the link's mean gain.",
    )
    phase_error_deg: float = Field(
        default=0.0,
        ge=0,
        le=360,
        description="The standard deviation of each sender's phase offset, in degrees.",
    )
    timing_error_ns: float = Field(
        default=0.0,
        ge=0,
        le=1e5,
        description="The standard deviation of each sender's timing offset, in ns.",
    )
    speed_kmh: float = Field(
        default=0.0,
        ge=0,
        le=1000,
        description="The speed in km/h, which makes the channel change between its estimate and "
        "its use.",
    )
    csi_age_ms: float = Field(
        default=0.5,
        ge=0,
        le=1000,
        description="The age of a channel estimate when it is used, in ms. It matters only if "
        "`speed_kmh` is above 0.",
    )
    peak_limit_db: float | None = Field(
        default=None,
        ge=0,
        le=40,
        description="If set, each sender's waveform is clipped this many dB above its mean power.",
    )
    frequency_offset_hz: float = Field(
        default=0.0,
        ge=0,
        le=1e5,
        description="The standard deviation of each helper's carrier frequency offset, in Hz.",
    )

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
        """N0, the variance of the complex noise on one subcarrier, in mW."""

    @property
    def slots(self) -> Slots | None:
        """The slot parameters, or None for a link without slots that sends at the Shannon rate."""
        return None

    @property
    def symbols_per_ms(self) -> float:
        return self.spacing_khz

    @property
    def doppler_hz(self) -> float:
        """The maximum Doppler shift that one moving end causes, in Hz."""
        return self.speed_kmh / 3.6 * self.carrier_ghz / _LIGHT_M_PER_NS

    def correlation(self, age_ms: Any) -> Any:
        """Jakes' autocorrelation J0(2 pi f_d t) of the gains, at a time lag of `age_ms`."""
        from scipy.special import j0  # slow to import, and few runs need it

        return j0(2 * np.pi * self.doppler_hz * age_ms / 1e3)

    def ignores(self, setting: str, over_the_air: bool) -> bool:
        """Whether one of its settings has no effect on an analogue scheme, or on a digital one."""
        still = setting == "csi_age_ms" and not self.speed_kmh
        return still or (setting in IMPAIRMENTS and not over_the_air)

    def ideal(self) -> "Channel":
        """The same channel with no impairment."""
        off = ("phase_error_deg", "timing_error_ns", "speed_kmh", "frequency_offset_hz")
        return self.replace(csi_error_db=None, peak_limit_db=None, **dict.fromkeys(off, 0))

    def bearings(self, rng: np.random.Generator, site: Site) -> NDArray:
        """The angle of arrival [K] of each agent's direct path at the ego, in radians."""
        return rng.uniform(0, 2 * np.pi, len(site.antennas))

    def array_fading(self, rng: np.random.Generator, intervals: int, bearings: NDArray) -> NDArray:
        """The fading at each antenna, [intervals, N, K, M].

        Each antenna has its own draw of `fading`, rotated by the phase of the direct path. The
        scattered part is therefore independent, and a line of sight is a plane wave.
        """
        shape = (intervals, len(bearings), self.subcarriers)
        draws = [self.fading(rng, *shape[:2]) for _ in range(self.antennas)]
        for gains in draws:
            if gains.shape != shape or not np.isfinite(gains).all():
                raise InputError(
                    f"{type(self).__name__}.fading has to return finite gains of shape "
                    f"{shape}, and gave {gains.shape}."
                )
        if self.antennas == 1:
            return draws[0][:, None]
        return np.stack(draws, axis=1) * steering(bearings, self.antennas)[..., None]

    def mean_gains(self, seed: Seed, site: Site) -> NDArray:
        """A frame's `path_gain` with `helper_loss_db`, [K]."""
        agents = len(site.antennas)
        loss_db = np.array([0, *self.helper_loss_db, *[0] * agents][:agents])
        return self.path_gain(seed.rng("path"), site) / from_db(loss_db)

    def draw(self, seed: Seed, site: Site, intervals: int) -> ChannelState:
        """The first `intervals` coherence intervals of a frame.

        They are drawn in runs of fixed lengths, so that asking for more leaves the first ones
        as they were. Schemes of different airtime therefore see the same channels.
        """
        path_gain = self.mean_gains(seed, site)
        bearings = self.bearings(seed.rng("bearing"), site) if self.antennas > 1 else 0 * path_gain
        rng, runs, drawn = seed.rng("fading"), [], 0
        while drawn < max(intervals, 1):
            length = max(3 * drawn, 4)
            runs.append(self.array_fading(rng, length, bearings))
            drawn += length
        array = np.concatenate(runs)[: max(intervals, 1)] * np.sqrt(path_gain)[:, None]
        return ChannelState(array[:, 0], path_gain, self.noise_mw(), array)
