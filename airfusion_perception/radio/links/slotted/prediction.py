"""Channel prediction: a helper extrapolates its gains from the pilots in the ego's last slot.

The predictor is a Wiener filter for the channel's correlation in time. A helper knows its link's
mean gain and the reading of its speedometer. It does not know the Doppler shifts of the paths.
"""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.radio.channels.base import complex_normal
from airfusion_perception.radio.channels.drawn import DrawnChannel
from airfusion_perception.radio.channels.impairments import misestimated
from airfusion_perception.radio.links.carrier import combined
from airfusion_perception.radio.slots import RESOURCE_BLOCK, SLOT_SYMBOLS, USABLE_SYMBOLS

# By their number, the symbols of the ego's slot that carry pilots
PILOT_POSITIONS = {
    1: (12,),
    2: (4, 12),
    3: (1, 8, 12),
    4: (1, 6, 9, 12),
    5: (1, 4, 7, 10, 12),
    6: (1, 3, 6, 8, 10, 12),
}
MAX_PILOTS = max(PILOT_POSITIONS)
_NEXT_SLOT = SLOT_SYMBOLS + 1 + np.arange(USABLE_SYMBOLS)  # its usable symbols
_SPEEDOMETER_ERROR = 0.1  # a speedometer reads too high by up to this share
_GOOD_ERROR = 0.01  # no further pilots are spent on a prediction error below this
_NEAR_BEST = 1.25  # nor on one that is within this factor of what four pilots give
_MAX_AGEING_ERROR = 0.1  # the ego sends new pilots before ageing adds more error than this
_MAX_FRESH_SLOTS = 16
_NOISE_FLOOR = 1e-10  # keeps the filter's equations solvable without pilot noise


class Predictor:
    """The channel estimates of one frame. Times are in OFDM symbols from the frame's start.

    Errors are powers relative to the link's mean gain. A receiver averages pilots over a resource
    block (`smooth`), unless they were sent through combiners that differ between subcarriers.

    Args:
        drawn: The true channel, of which the pilots give noisy samples.
        pilot_noise: [K], the error of an estimate from a single pilot on a single subcarrier.
        in_reach: bool [K], the links whose needs decide how many pilots the ego sends, and when.
        pilot_symbols: The pilot symbols in each of the ego's slots. None chooses their number.
    """

    def __init__(
        self,
        drawn: DrawnChannel,
        pilot_noise: NDArray,
        in_reach: NDArray,
        pilot_symbols: int | None,
    ) -> None:
        assert drawn.rays is not None
        self._drawn, self._rays, self._channel = drawn, drawn.rays, drawn.channel
        self._noise, self._in_reach, self._set_symbols = pilot_noise, in_reach, pilot_symbols
        too_high = _SPEEDOMETER_ERROR * drawn.seed.rng("speedometer").random(len(pilot_noise))
        self._read_over_true_speed = 1 + too_high

    @cached_property
    def pilot_symbols(self) -> int:
        """The pilot symbols in each of the ego's slots: 1, 2 or 4, as speed and noise require."""
        if self._set_symbols:
            return min(self._set_symbols, MAX_PILOTS)
        errors = {n: self._worst_error(n, _NEXT_SLOT).mean() for n in (1, 2, 4)}
        return min(n for n in errors if errors[n] <= max(_GOOD_ERROR, _NEAR_BEST * errors[4]))

    @cached_property
    def fresh_slots(self) -> int:
        """For how many slots after the ego's pilots the predictions serve, at least one."""
        ages = SLOT_SYMBOLS * np.arange(_MAX_FRESH_SLOTS + 1)
        error = self._worst_error(self.pilot_symbols, USABLE_SYMBOLS + ages)
        phase = 2 * np.pi * self._channel.frequency_offset_hz / 1e3 * self._ms(ages)
        ageing = error - error[0] + 2 * (1 - np.exp(-(phase**2) / 2))
        return max(int(np.cumprod(ageing[1:] <= _MAX_AGEING_ERROR).sum()), 1)

    def estimate(self, time: int) -> NDArray:
        """The ego's estimates [N, K, M] from one symbol of the helpers' pilots."""
        gains = self._sample(np.array([time]), None)[0]
        return misestimated(
            self._channel, gains, self._drawn.path_gain, self._drawn.seed.child(time)
        )

    def predict(
        self, pilots: NDArray, times: NDArray, combiner: NDArray | None = None
    ) -> tuple[NDArray, NDArray]:
        """The helpers' gains [K, T, M] at `times` [T] from the ego's `pilots` [P], and the errors.

        The errors [K, T] are those that the helpers expect. With a `combiner` w [N, M], the gains
        are w^H h, and otherwise those to the ego's first antenna.
        """
        weights, error = self.wiener_filter(pilots, times, smooth=combiner is None)
        samples, drawn = self._sample(pilots, combiner), self._drawn
        samples = samples[:, 0] if combiner is None else samples
        seed = drawn.seed.child(int(pilots[-1]))
        impairment = misestimated(self._channel, np.zeros_like(samples[0]), drawn.path_gain, seed)
        return np.einsum("ktp,pkm->ktm", weights, samples) + impairment[:, None], error

    def wiener_filter(
        self, pilots: NDArray, times: NDArray, smooth: bool
    ) -> tuple[NDArray, NDArray]:
        """Each helper's weights [K, T, P] for the pilots, and the errors [K, T] that it expects."""

        def correlation(later: NDArray) -> NDArray:
            # It depends on the product of speed and time, so a wrong speed stretches the time.
            ages = self._read_over_true_speed[:, None, None] * (later - pilots[:, None])
            return self._channel.correlation(self._ms(ages))

        noise = self._pilot_noise(smooth).clip(_NOISE_FLOOR)[:, None, None] * np.eye(len(pilots))
        wanted = correlation(times)
        weights = np.linalg.solve(correlation(pilots) + noise, wanted)
        return weights.swapaxes(1, 2), (1 - (weights * wanted).sum(axis=1)).clip(0, 1)

    def _worst_error(self, pilot_symbols: int, times: NDArray) -> NDArray:
        error = self.wiener_filter(np.array(PILOT_POSITIONS[pilot_symbols]), times, True)[1]
        return error[self._in_reach].max(axis=0, initial=0)

    def _sample(self, times: NDArray, combiner: NDArray | None) -> NDArray:
        """What pilots at P `times` show: [P, N, K, M], or [P, K, M] through a `combiner`."""
        gains, shared = self._rays.at(times), RESOURCE_BLOCK if combiner is None else 1
        gains = gains if combiner is None else combined(gains, combiner)
        rng = self._drawn.seed.rng("pilots", int(times[-1]))
        noise = complex_normal(rng, (*gains.shape[:-1], gains.shape[-1] // shared))
        deviation = np.sqrt(self._pilot_noise(combiner is None) * self._drawn.path_gain)[:, None]
        return gains + (deviation * noise).repeat(shared, axis=-1)

    def _pilot_noise(self, smooth: bool) -> NDArray:
        return self._noise / (RESOURCE_BLOCK if smooth else 1)

    def _ms(self, symbols: NDArray) -> NDArray:
        return symbols / self._channel.symbols_per_ms


def cautious_amplitudes(predicted: NDArray, error: NDArray, outage: float) -> NDArray:
    """The amplitudes [K, M] that the true gains fall below with about the probability `outage`.

    Given its prediction [K, M], a gain is Rician, and its scattered power is the `error` [K].
    """
    from scipy.special import chndtrix  # slow to import, and few runs need it

    power = np.abs(predicted) ** 2
    k_factor = (power.mean(axis=1) / error.clip(1e-300)).clip(max=1e3)
    quantile = chndtrix(outage, 2, 2 * k_factor) / (2 * k_factor + 2)
    return np.sqrt((power + error[:, None]) * quantile[:, None])
