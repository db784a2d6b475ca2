"""The paper's channels: one path loss for all agents, and subcarriers that fade independently."""

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from airfusion_perception.radio.channels.base import (
    Channel,
    Decibels,
    Site,
    complex_normal,
    from_db,
)


class EqualLoss(Channel):
    """The paper's link budget, with one path loss for all. A subclass only has to give `fading`.

    Attributes:
        path_gain_db: The mean of |h|^2 on every link.
        noise_dbm: N0, the power of the complex noise on one subcarrier.

    Examples:
        >>> import airfusion_perception as af
        >>> import numpy as np
        >>> class RandomPhase(af.EqualLoss):
        ...     def fading(self, rng, intervals, agents):
        ...         return np.exp(2j * np.pi * rng.random((intervals, agents, self.subcarriers)))
        >>> RandomPhase(noise_dbm=-30).noise_mw()
        0.001
    """

    path_gain_db: Decibels = Field(
        default=-15.0, description="The mean power gain of every link, in dB."
    )
    noise_dbm: Decibels = Field(
        default=-40.0, description="The noise power N0 on one subcarrier, in dBm."
    )

    def path_gain(self, rng: np.random.Generator, site: Site) -> NDArray:
        return np.full(len(site.antennas), from_db(self.path_gain_db))

    def noise_mw(self) -> float:
        return from_db(self.noise_dbm)


class Awgn(EqualLoss):
    """`channel=awgn`: noise, and no fading. It has the fields of `EqualLoss`.

    Examples:
        >>> import airfusion_perception as af
        >>> af.Awgn(noise_dbm=-20).noise_mw()
        0.01
    """

    def fading(self, rng: np.random.Generator, intervals: int, agents: int) -> NDArray:
        return np.ones((intervals, agents, self.subcarriers), complex)


class Rayleigh(EqualLoss):
    """`channel=rayleigh`: subcarriers fade independently as CN(0, 1), with no line of sight.

    It has the fields of `EqualLoss`.

    Examples:
        >>> import airfusion_perception as af
        >>> import numpy as np
        >>> af.Rayleigh(subcarriers=64).fading(np.random.default_rng(0), 10, 4).shape
        (10, 4, 64)
    """

    def fading(self, rng: np.random.Generator, intervals: int, agents: int) -> NDArray:
        return complex_normal(rng, (intervals, agents, self.subcarriers))


class Rician(EqualLoss):
    """`channel=rician`, the paper's: a line of sight, and independent scatter per subcarrier.

    It has the fields of `EqualLoss` too.

    Attributes:
        k_factor_db: The power of the line of sight over that of the scatter.

    Examples:
        >>> import airfusion_perception as af
        >>> import numpy as np
        >>> gains = af.Rician(k_factor_db=10).fading(np.random.default_rng(0), 1000, 4)
        >>> gains.shape, round(float(np.mean(abs(gains) ** 2)), 1)
        ((1000, 4, 26), 1.0)
    """

    k_factor_db: Decibels = Field(
        default=3.0,
        description="The Rician K-factor in dB: the power of the line of sight over that of the "
        "scattered paths.",
    )

    def fading(self, rng: np.random.Generator, intervals: int, agents: int) -> NDArray:
        return rice(rng, (intervals, agents, self.subcarriers), self.k_factor_db)


def rice(rng: np.random.Generator, shape: tuple[int, ...], k_factor_db: float) -> NDArray:
    """Independent Rician gains of unit mean power."""
    k = from_db(k_factor_db)
    return (np.sqrt(k) + complex_normal(rng, shape)) / np.sqrt(k + 1)
