"""Channel gains from a `.npy` or `.mat` file, as a link simulator or a sounder writes it."""

import zlib
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, PrivateAttr

from airfusion_perception.common.errors import InputError
from airfusion_perception.radio.channels.base import (
    THERMAL_DBM_PER_HZ,
    Channel,
    Decibels,
    Site,
    from_db,
)
from airfusion_perception.radio.channels.matlab import read_matlab

_DEFAULT_NOISE_DBM = -40.0
_SLOT_SYMBOLS = (12, 14)
_SHAPES = (
    "[draws, helpers, subcarriers], or Sionna's [batch, receivers, their antennas, transmitters, "
    "their antennas, symbols, subcarriers]"
)


class Recorded(Channel):
    """`path` holds amplitude gains h, real or complex, as [draws, helpers, subcarriers].

    Each coherence interval takes a random draw. Helper i takes column i, and an ego that
    transmits takes the last column.

    Seven axes are those of Sionna's frequency responses: [batch, receivers, their antennas,
    transmitters, their antennas, OFDM symbols, subcarriers]. The transmitters are the helpers, and
    each symbol of each batch is a draw. The first receiver is used, with as many of its
    antennas as `antennas` says, and each transmitter's first antenna.

    Attributes:
        path: The `.npy` or MATLAB `.mat` file, as in `channel=file channel.path=...`.
        variable: The name of the gains in a `.mat` file that holds several arrays.
        noise_dbm: N0, the power of the complex noise on one subcarrier.
        path_gain_db: A gain on top of the file's.

    Examples:
        >>> import airfusion_perception as af
        >>> import numpy as np
        >>> np.save("gains.npy", np.full((100, 4, 26), 0.1 + 0.1j))
        >>> af.Recorded(path="gains.npy").fading(np.random.default_rng(0), 10, 5).shape
        (10, 5, 26)
    """

    path: str = Field(
        description="The `.npy` or MATLAB `.mat` file that holds the amplitude gains."
    )
    variable: str | None = Field(
        default=None,
        description="The name of the gains in a `.mat` file that holds several arrays.",
    )
    noise_dbm: Decibels = Field(
        default=_DEFAULT_NOISE_DBM, description="The noise power N0 on one subcarrier, in dBm."
    )
    path_gain_db: Decibels = Field(
        default=0.0, description="A gain in dB that is applied on top of the file's gains."
    )
    _gains: Any = PrivateAttr()  # [batch, symbols, antennas, helpers, subcarriers]
    _power: Any = PrivateAttr()
    _shape: tuple[int, ...] = PrivateAttr()
    _checksum: int = PrivateAttr(0)

    def model_post_init(self, context: Any) -> None:
        name = f"channel.path={self.path}"
        stored = self._read(name)
        gains = _by_draw_and_helper(stored)
        if gains is None or gains.size == 0 or gains.dtype.kind not in "fc":
            raise InputError(
                f"{name} holds {stored.dtype} {stored.shape}, and it is not clear which axis has "
                f"the helpers. It has to hold real or complex gains {_SHAPES}."
            )
        if gains.shape[2] < self.antennas:
            raise InputError(
                f"{name} has gains for {gains.shape[2]} receive antenna(s), and channel.antennas "
                f"is {self.antennas}. Several antennas are read from axis 2 of Sionna's seven."
            )
        gains = gains[:, :, : self.antennas]
        if gains.shape[4] != self.subcarriers == stored.shape[0]:
            raise InputError(
                f"{name} has the shape {stored.shape}, so its subcarriers likely come first, as is "
                "usual in MATLAB. Use permute to save [draws, helpers, subcarriers]. If it does "
                f"have {gains.shape[4]} subcarriers, set channel.subcarriers={gains.shape[4]}."
            )
        if gains.shape[4] != self.subcarriers:
            taps = " If these are Sionna's path gains, pass them through cir_to_ofdm_channel first."
            raise InputError(
                f"{name} has {gains.shape[4]} subcarriers. "
                f"Set channel.subcarriers={gains.shape[4]}.{taps if stored.ndim == 7 else ''}"
            )
        energy, lowest, highest = np.zeros(gains.shape[3]), np.inf, -np.inf
        for part in np.array_split(gains, min(1 + gains.size // 2**22, len(gains))):
            with np.errstate(over="ignore"):
                energy += (np.abs(part).astype(float) ** 2).sum(axis=(0, 1, 2, 4))
            self._checksum = zlib.crc32(part.tobytes(), self._checksum)
            lowest, highest = min(lowest, part.real.min()), max(highest, part.real.max())
        if not np.isfinite(energy).all():
            raise InputError(
                f"{name} holds gains that are not finite. Use 0 for a dead subcarrier."
            )
        if gains.dtype.kind == "f" and highest < 0 and lowest < -10:
            raise InputError(
                f"{name} holds only negative numbers, down to {lowest:.0f}, so they are likely in "
                "dB. Save amplitudes: 10 ** (dB / 20)."
            )
        self._gains, self._shape = gains, stored.shape
        self._power = energy / (gains.size // gains.shape[3])

    def _read(self, name: str) -> NDArray:
        path = Path(self.path).expanduser()
        if path.suffix.lower() == ".mat":
            return read_matlab(path, self.variable, name)
        if self.variable:
            raise InputError(f"channel.variable={self.variable} needs a .mat file, and {name}.")
        try:
            return np.lib.format.open_memmap(path, mode="r")
        except (OSError, ValueError, EOFError) as error:
            raise InputError(f"{name} is not a readable .npy file of numbers: {error}") from None

    @property
    def checksum(self) -> int:
        """A checksum of the gains, by which a resumed run notices that the file has changed."""
        return self._checksum

    def warnings(self) -> list[str]:
        """What in the file was left out or may be misread, and gains that do not fit the noise."""
        found = filter(None, (self._axes_warning(), self._level_warning()))
        return [f"channel.path={self.path} {sentence}" for sentence in found]

    def _axes_warning(self) -> str | None:
        shape, helpers = self._shape, len(self._power)
        if len(shape) == 7:
            counts = {"receivers": 1, "transmit antennas": 4}
            spare = [f"{shape[axis]} {what}" for what, axis in counts.items() if shape[axis] > 1]
            found = [f"has {' and '.join(spare)}. Only the first of them is used."] if spare else []
            if shape[2] > self.antennas:
                found.append(f"has {shape[2]} receive antennas. Set channel.antennas to use all.")
            return " It ".join(found) or None
        if helpers in _SLOT_SYMBOLS or (len(shape) > 3 and helpers > 1):
            return (
                f"has the shape {shape}, and its axis of {helpers} is read as the helpers. If that "
                f"counts OFDM symbols or antennas, save the gains as {_SHAPES}."
            )
        return None

    def _level_warning(self) -> str | None:
        if not self._power.any():
            return "holds only zeros, so no helper is heard."
        gain_db = 10 * np.log10(np.median(self._power[self._power > 0])) + self.path_gain_db
        snr_db = gain_db - self.noise_dbm
        seen = (
            f"has a mean gain of {gain_db:.0f} dB, and channel.noise_dbm is {self.noise_dbm:g}, "
            f"so 1 mW on a subcarrier gives an SNR of {snr_db:.0f} dB."
        )
        # The built-in channels have 25 dB. A noise that the user has chosen gets more room.
        if snr_db < (-5 if self.noise_dbm == _DEFAULT_NOISE_DBM else -30):
            thermal_dbm = THERMAL_DBM_PER_HZ + 10 * np.log10(1000 * self.spacing_khz) + 9
            return (
                f"{seen} The gains likely include path loss, and the noise is not a physical one. "
                f"Set channel.noise_dbm={thermal_dbm:.0f} for thermal noise with a figure of 9 dB."
            )
        if snr_db > 90:
            return (
                f"{seen} The gains are likely normalised, with no path loss. Add it with "
                "channel.path_gain_db, or raise the noise."
            )
        return None

    def _columns(self, agents: int) -> NDArray:
        links = len(self._power)
        if agents - 1 > links:
            axis = " (the transmitters, axis 3 of Sionna's seven)" if len(self._shape) == 7 else ""
            raise InputError(
                f"channel.path={self.path} has too few links: gains for {links} helper(s){axis}, "
                f"and a frame has {agents - 1}. Record more, or set dataset.max_agents={links + 1}."
            )
        return np.arange(agents) - 1

    def fading(self, rng: np.random.Generator, intervals: int, agents: int) -> NDArray:
        return self.array_fading(rng, intervals, np.zeros(agents))[:, 0]

    def array_fading(self, rng: np.random.Generator, intervals: int, bearings: NDArray) -> NDArray:
        columns, (batches, symbols) = self._columns(len(bearings)), self._gains.shape[:2]
        batch, symbol = np.divmod(rng.integers(batches * symbols, size=intervals), symbols)
        drawn = self._gains[batch, symbol][:, :, columns]
        return drawn.astype(complex) / np.sqrt(self._power[columns, None].clip(1e-300))

    def path_gain(self, rng: np.random.Generator, site: Site) -> NDArray:
        return self._power[self._columns(len(site.antennas))] * from_db(self.path_gain_db)

    def noise_mw(self) -> float:
        return from_db(self.noise_dbm)


def _by_draw_and_helper(stored: NDArray) -> NDArray | None:
    """A view [batch, symbols, antennas, helpers, subcarriers], or None if axes are unclear."""
    if stored.size == 0:
        return None
    if stored.ndim == 7:
        return stored[:, 0, :, :, 0].transpose(0, 3, 1, 2, 4)
    if stored.ndim > 3 and stored.shape[-2] in _SLOT_SYMBOLS:
        return None
    while stored.ndim > 3 and 1 in stored.shape[1:-1]:
        stored = stored.squeeze(1 + stored.shape[1:-1].index(1))
    stored = stored[None] if stored.ndim == 2 else stored
    return stored[:, None, None] if stored.ndim == 3 else None
