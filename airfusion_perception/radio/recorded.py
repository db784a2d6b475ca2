"""Gains that a user brings in a `.npy` file, from a link simulator or from measurements."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydantic import PrivateAttr

from airfusion_perception.common.errors import InputError
from airfusion_perception.radio.channel import Channel, Decibels, Site, from_db


class Recorded(Channel):
    """`path` holds amplitude gains h [draws, helpers, subcarriers], real or complex.

    Each coherence interval takes a random draw. Helper i takes column i, and an ego that
    transmits takes the last column. Axes of length 1 beyond these three are ignored.
    """

    path: str
    noise_dbm: Decibels = -40.0
    path_gain_db: Decibels = 0.0  # on top of the file's gains
    _gains: Any = PrivateAttr()
    _power: Any = PrivateAttr()

    def model_post_init(self, context: Any) -> None:
        name = f"channel.path={self.path}"
        try:
            gains: NDArray = np.lib.format.open_memmap(Path(self.path).expanduser(), mode="r")
        except (OSError, ValueError, EOFError) as error:
            raise InputError(f"{name} is not a readable .npy file of numbers: {error}") from None
        while gains.ndim > 3 and 1 in gains.shape[1:-1]:
            gains = gains.squeeze(1 + gains.shape[1:-1].index(1))
        gains = gains[None] if gains.ndim == 2 else gains
        if gains.ndim != 3 or gains.size == 0 or gains.dtype.kind not in "fc":
            raise InputError(
                f"{name} holds {gains.dtype} {gains.shape}. It has to hold real or complex "
                "gains [draws, helpers, subcarriers]."
            )
        if gains.shape[2] != self.subcarriers:
            raise InputError(
                f"{name} has {gains.shape[2]} subcarriers. "
                f"Set channel.subcarriers={gains.shape[2]}."
            )
        parts = np.array_split(gains, 1 + gains.size // 2**22)
        energy = sum((np.abs(part).astype(float) ** 2).sum(axis=(0, 2)) for part in parts)
        if not np.isfinite(energy).all():
            raise InputError(
                f"{name} holds gains that are not finite. Use 0 for a dead subcarrier."
            )
        self._gains, self._power = gains, energy / (len(gains) * self.subcarriers)

    def _columns(self, agents: int) -> NDArray:
        if agents - 1 > len(self._power):
            raise InputError(
                f"channel.path={self.path} has gains for {len(self._power)} helpers, and a frame "
                f"has {agents - 1}. Set dataset.max_agents={len(self._power) + 1}."
            )
        return np.arange(agents) - 1

    def fading(self, rng: np.random.Generator, intervals: int, agents: int) -> NDArray:
        columns = self._columns(agents)
        drawn = self._gains[rng.integers(len(self._gains), size=intervals)][:, columns]
        return drawn.astype(complex) / np.sqrt(self._power[columns, None].clip(1e-300))

    def path_gain(self, rng: np.random.Generator, site: Site) -> NDArray:
        return self._power[self._columns(len(site.antennas))] * from_db(self.path_gain_db)

    def noise_mw(self) -> float:
        return from_db(self.noise_dbm)
