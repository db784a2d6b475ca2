"""The paper's channels: one path loss for all agents, and subcarriers that fade on their own."""

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.radio.channel import Channel, Decibels, Site, complex_normal, from_db


class EqualLoss(Channel):
    """The paper's link budget. A subclass only has to give `fading`."""

    path_gain_db: Decibels = -15.0
    noise_dbm: Decibels = -40.0

    def path_gain(self, rng: np.random.Generator, site: Site) -> NDArray:
        return np.full(len(site.antennas), from_db(self.path_gain_db))

    def noise_mw(self) -> float:
        return from_db(self.noise_dbm)


class Awgn(EqualLoss):
    def fading(self, rng: np.random.Generator, intervals: int, agents: int) -> NDArray:
        return np.ones((intervals, agents, self.subcarriers), complex)


class Rayleigh(EqualLoss):
    def fading(self, rng: np.random.Generator, intervals: int, agents: int) -> NDArray:
        return complex_normal(rng, (intervals, agents, self.subcarriers))


class Rician(EqualLoss):
    k_factor_db: Decibels = 3.0

    def fading(self, rng: np.random.Generator, intervals: int, agents: int) -> NDArray:
        return rice(rng, (intervals, agents, self.subcarriers), self.k_factor_db)


def rice(rng: np.random.Generator, shape: tuple[int, ...], k_factor_db: float) -> NDArray:
    """Independent Rician gains of unit mean power."""
    k = from_db(k_factor_db)
    return (np.sqrt(k) + complex_normal(rng, shape)) / np.sqrt(k + 1)
