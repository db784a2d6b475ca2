import numpy as np
import pytest
from scipy import special, stats

from airfusion_perception.common.errors import InputError
from airfusion_perception.common.seeds import seed_of
from airfusion_perception.radio import Site
from airfusion_perception.radio.channels.flat import Awgn, Rayleigh, Rician
from airfusion_perception.radio.channels.impairments import impair
from airfusion_perception.radio.channels.recorded import Recorded
from airfusion_perception.radio.channels.tdl import TAPS, Tdl
from airfusion_perception.radio.channels.v2v import V2v

PAIR = Site(np.zeros((2, 3)))


def gains(channel, intervals=400, site=PAIR):
    return channel.draw(seed_of(0), site, intervals).gains


def loss_db(channel, site, seed=0):
    return -10 * np.log10(channel.path_gain(np.random.default_rng(seed), site))


def test_rice_and_rayleigh_distributions():
    k, power = 10**0.3, 10**-1.5
    rice = stats.rice(np.sqrt(2 * k), scale=np.sqrt(power / (2 * (k + 1))))
    rayleigh = stats.rayleigh(scale=np.sqrt(power / 2))
    assert stats.kstest(np.abs(gains(Rician())).ravel(), rice.cdf).pvalue > 0.01
    assert stats.kstest(np.abs(gains(Rayleigh())).ravel(), rayleigh.cdf).pvalue > 0.01
    assert np.abs(gains(Awgn())) ** 2 == pytest.approx(power)


@pytest.mark.parametrize("channel", [Rician(), Tdl(), V2v()])
def test_a_longer_draw_starts_with_the_shorter_one(channel):
    assert np.array_equal(gains(channel, 100)[:7], gains(channel, 7))


@pytest.mark.parametrize("profile", "AD")
def test_frequency_correlation_follows_the_tap_table(profile):
    delays, powers = np.array(TAPS[profile][0]), 10 ** (np.array(TAPS[profile][1]) / 10)
    powers /= powers.sum()
    assert np.sqrt(powers @ delays**2 - (powers @ delays) ** 2) == pytest.approx(1, abs=0.01)
    h = gains(Tdl(profile=profile, delay_spread_ns=300, path_gain_db=0), 10_000).reshape(-1, 26)
    expected = [powers @ np.exp(-2j * np.pi * m * 120e3 * delays * 300e-9) for m in range(26)]
    assert (h * h[:, :1].conj()).mean(axis=0) == pytest.approx(expected, abs=0.025)


@pytest.mark.parametrize(
    ("environment", "expected", "shadowing"),
    [("highway", 87.82, 3), ("urban", 86.20, 3), ("urban_blocked", 111.42, 4)],
)
def test_path_loss_at_100_m(environment, expected, shadowing):
    site = Site(np.array([[0, 0, 0]] + [[60, 80, 0]] * 4000))
    assert loss_db(V2v(environment=environment, shadowing=False), site)[1] == pytest.approx(
        expected, abs=0.01
    )
    assert loss_db(V2v(environment=environment), site)[1:].std() == pytest.approx(
        shadowing, rel=0.04
    )


@pytest.mark.parametrize(
    ("blocker", "helper_z", "mean", "deviation"),
    [
        ([20, 0, 0], 0, 9, 4.5),
        ([20, 0, 0], 3, 5, 4),
        ([20, 0, -2], 0, 0, 0),
        ([20, 3, 0], 0, 0, 0),
        ([50, 0, 0], 0, 0, 0),
        ([40, 0, 0], 0, 0, 0),
    ],
    ids=["both below", "one above", "both above", "beside", "beyond", "its own car"],
)
def test_blockage(blocker, helper_z, mean, deviation):
    site = Site(
        np.array([[0, 0, 0]] + [[40, 0, helper_z]] * 4000), np.array([[*blocker, 5, 2, 2, 0.1]])
    )
    extra = (
        loss_db(V2v(shadowing=False), site) - loss_db(V2v(shadowing=False, blockage=False), site)
    )[1:]
    clipped = mean and mean * stats.norm.cdf(mean / deviation) + deviation * stats.norm.pdf(
        mean / deviation
    )
    assert extra.mean() == pytest.approx(clipped, abs=0.2)


def test_thermal_noise():
    assert 10 * np.log10(V2v().noise_mw()) == pytest.approx(-114.21, abs=0.01)


@pytest.mark.parametrize("speed_kmh", [0, 30, 130, 1000])
def test_ageing_follows_jakes(speed_kmh):
    doppler_hz = speed_kmh / 3.6 * 5.9e9 / 299_792_458
    expected = special.j0(2 * np.pi * doppler_hz * 2e-3)
    channel = Rayleigh(speed_kmh=speed_kmh, csi_age_ms=2)
    sounded, acting = impair(channel, channel.draw(seed_of(0), PAIR, 1000), seed_of(0))
    assert channel.correlation(2) == pytest.approx(expected)
    assert np.vdot(sounded, acting) / np.vdot(sounded, sounded) == pytest.approx(expected, abs=0.02)
    assert np.linalg.norm(acting) == pytest.approx(np.linalg.norm(sounded), rel=0.02)


def test_recorded_gains_are_used_as_they_are(tmp_path):
    stored = np.random.default_rng(0).normal(size=(1, 1, 1, 2, 1, 1, 26)) * (
        1 + 2j
    )  # Sionna's axes
    np.save(tmp_path / "h.npy", stored)
    channel = Recorded(path=str(tmp_path / "h.npy"))
    assert gains(channel, 3, Site(np.zeros((3, 3))))[2, 1:] == pytest.approx(stored.squeeze())
    with pytest.raises(InputError, match="max_agents=3"):
        gains(channel, 3, Site(np.zeros((4, 3))))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (np.ones((2, 2, 9)), "subcarriers=9"),
        (np.full((2, 2, 26), np.nan), "not finite"),
        (np.array([{}]), "not a readable"),
        (np.ones(26), "draws, helpers"),
        (np.full((2, 2, 26), -80.0), "in dB"),
    ],
)
def test_a_bad_gain_file_is_refused(tmp_path, content, message):
    np.save(tmp_path / "h.npy", content)
    with pytest.raises(InputError, match=message):
        Recorded.parse({"path": str(tmp_path / "h.npy")})


def recorded(tmp_path, stored, **settings):
    np.save(tmp_path / "h.npy", stored)
    return Recorded.parse({"path": str(tmp_path / "h.npy")} | settings)


@pytest.mark.parametrize(
    ("shape", "spare"),
    [
        ((3, 1, 1, 2, 1, 14, 26), None),
        ((1, 1, 4, 2, 1, 1, 26), "4 receive antennas"),
        ((3, 2, 1, 2, 8, 14, 26), "2 receivers and 8 transmit antennas"),
    ],
)
def test_only_sionnas_transmitters_are_helpers(tmp_path, shape, spare):
    stored = np.random.default_rng(0).normal(size=shape) * (0.1 + 0.1j)
    channel = recorded(tmp_path, stored)
    drawn = gains(channel, 600, Site(np.zeros((3, 3))))[:, 1:]
    offered = [stored[b, 0, 0, :, 0, s] for b in range(shape[0]) for s in range(shape[5])]
    assert np.unique(drawn.round(9), axis=0) == pytest.approx(np.unique(offered, axis=0), abs=1e-8)
    assert [spare in sentence for sentence in channel.warnings()] == ([True] if spare else [])
    with pytest.raises(InputError, match="too few links"):
        gains(channel, 1, Site(np.zeros((4, 3))))


@pytest.mark.parametrize("shape", [(5, 1, 14, 26), (1, 1, 1, 1, 14, 26), (5, 4, 2, 26)])
def test_axes_that_cannot_be_told_apart_are_refused(tmp_path, shape):
    with pytest.raises(InputError, match="which axis"):
        recorded(tmp_path, np.ones(shape))


@pytest.mark.parametrize(
    ("stored", "settings", "words"),
    [
        (np.full((5, 4, 26), 0.1), {}, None),
        (np.full((5, 4, 26), 1e-5), {}, "channel.noise_dbm=-114"),
        (np.full((5, 4, 26), 1e-5), {"noise_dbm": -114}, None),
        (np.full((5, 4, 26), 1e-5), {"path_gain_db": 85}, None),
        (np.ones((5, 4, 26)), {"noise_dbm": -114}, "normalised"),
        (np.zeros((5, 4, 26)), {}, "only zeros"),
        (np.ones((5, 14, 26)), {}, "OFDM symbols"),
    ],
)
def test_gains_that_may_be_misread_get_a_warning(tmp_path, stored, settings, words):
    found = recorded(tmp_path, stored, **settings).warnings()
    assert [words in sentence for sentence in found] == ([True] if words else [])
