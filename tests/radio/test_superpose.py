"""`Medium.superpose` and the channel estimates, against closed forms."""

import numpy as np
import pytest
import torch
from scipy.special import j0

import airfusion_perception as af
from airfusion_perception.common.seeds import seed_of
from airfusion_perception.radio import Site
from tests.support import FAST, make_radio

QUIET = {"noise_dbm": -250}
STILL = af.Sidelink(speed_kmh=0)


def medium_on(channel, agents=3, power_dbm=20, seed=0, **link):
    """Agents 20 m apart on a line. There is no deadline unless one is given."""
    radio = make_radio("refined", power_dbm, channel, FAST, **{"deadline_ms": None} | link)
    return radio.medium(Site(np.arange(agents)[:, None] * [20.0, 0, 0]), seed_of(seed), True)


def sounded(channel, agents=3, **link):
    """A medium whose pilots have given both ends the exact channel, and those estimates."""
    medium = medium_on(channel, agents, channel_knowledge="perfect", **link)
    assert medium.send_pilots(range(1, agents))
    return medium, medium.helper_estimates(), medium.ego_estimates()


def symbols(medium, length, share=1.0, seed=0):
    """Random phases [K, T, M] at this share of the power budget. The ego is silent."""
    shape = medium.agents, length, medium.channel.subcarriers
    x = np.exp(2j * np.pi * np.random.default_rng(seed).random(shape))
    x[0] = 0
    return torch.tensor(x * np.sqrt(share * medium.power_mw / shape[2]))


def relative_error(y, gains, x):
    """The power of y minus the sum of `gains` [N, K, M] times x, over the power of that sum."""
    expected = np.einsum("nkm,ktm->ntm", gains, x.numpy())
    return np.mean(abs(y.numpy() - expected) ** 2) / np.mean(abs(expected) ** 2)


@pytest.fixture
def recorded(tmp_path):
    rng = np.random.default_rng(0)
    np.save(tmp_path / "h.npy", rng.normal(size=(9, 1, 4, 2, 1, 1, 26)) + 1j)
    return af.Recorded(path=str(tmp_path / "h.npy"))


@pytest.mark.parametrize("antennas", [1, 4])
@pytest.mark.parametrize(
    "channel",
    [af.Awgn(), af.Rayleigh(), af.Rician(), af.Tdl(), af.V2v(), STILL, None],
    ids=["awgn", "rayleigh", "rician", "tdl", "v2v", "sidelink", "file"],
)
def test_the_ego_receives_the_sum_of_h_x_plus_noise(channel, antennas, recorded):
    medium, at_helpers, at_ego = sounded((channel or recorded).replace(antennas=antennas))
    x, subcarriers = symbols(medium, 100), medium.channel.subcarriers
    y = medium.superpose(x)
    assert y.shape == (antennas, 100, subcarriers) and at_ego.shape == (antennas, 3, subcarriers)
    assert at_helpers.dtype == at_ego.dtype == complex
    np.testing.assert_allclose(at_helpers[1:], at_ego[0, 1:], rtol=1e-5)

    noise = (y.numpy() - np.einsum("nkm,ktm->ntm", at_ego, x.numpy())) / medium.noise_mw**0.5
    assert noise.real.var() == pytest.approx(0.5, rel=0.1)
    assert noise.imag.var() == pytest.approx(0.5, rel=0.1)
    assert abs(noise.mean()) < 0.05
    assert antennas == 1 or abs(np.mean(noise[0] * noise[1].conj())) < 0.05


@pytest.mark.parametrize("channel", [af.Awgn(), STILL], ids=["awgn", "sidelink"])
def test_each_call_has_new_noise_and_a_seed_repeats_it(channel):
    def two_calls():
        medium = medium_on(channel)
        return [medium.superpose(symbols(medium, 40, share=0)).numpy() for _ in range(2)]

    first, second = two_calls()
    assert abs(np.mean(first * second.conj())) < 0.1 * channel.noise_mw()
    np.testing.assert_array_equal(two_calls(), [first, second])


@pytest.mark.parametrize("length", [0, 7, 300])
def test_time_and_energy_are_booked_as_data(length):
    medium = medium_on(af.Rician())
    medium.superpose(symbols(medium, length) * torch.tensor([0, 1, 0.5])[:, None, None])
    ledger, time_ms = medium.ledger, length / 120
    assert ledger.airtime_ms == ledger.total_ms == pytest.approx(time_ms)
    assert ledger.energy_mj == pytest.approx((100 + 25) * time_ms / 1000)


@pytest.mark.parametrize(("length", "slots"), [(1, 1), (12, 1), (13, 2), (30, 3)])
def test_the_sidelink_charges_whole_slots_and_their_repeated_first_symbol(length, slots):
    medium = medium_on(af.Sidelink())
    medium.superpose(symbols(medium, length))
    assert medium.ledger.airtime_ms == medium.ledger.total_ms == 0.5 * slots
    assert medium.ledger.energy_mj == pytest.approx(2 * 100 * (length + slots) / 28 / 1000)


def test_the_budget_is_a_mean_over_the_symbols_and_a_refusal_costs_nothing():
    medium = medium_on(af.Rician())
    burst = symbols(medium, 4) * torch.tensor([2.0, 0, 0, 0])[:, None]
    with pytest.raises(ValueError, match=r"agent 2 would transmit 102 mW.*power_mw=100"):
        medium.superpose(burst * torch.tensor([1, 1, 1.01])[:, None, None])
    assert medium.ledger.total_ms == medium.ledger.energy_mj == 0
    assert medium.superpose(burst.to(torch.complex64)).dtype == torch.complex64


@pytest.mark.parametrize(
    ("x", "message"),
    [
        (np.zeros((3, 1, 26)), "needs a tensor"),
        (torch.zeros(3, 26), r"shape \[3, T, 26\]"),
        (torch.zeros(2, 1, 26), r"not \[2, 1, 26\]"),
        (torch.full((3, 1, 26), torch.nan), "NaN or infinity"),
    ],
)
def test_bad_symbols_are_refused(x, message):
    with pytest.raises(ValueError, match=message):
        medium_on(af.Rician()).superpose(x)


@pytest.mark.parametrize(
    ("channel", "link", "arrived"),
    [
        (af.Rician(antennas=2), {"deadline_ms": 0.5}, 60),
        (af.Rician(antennas=2), {"deadline_ms": 2.004}, 240),
        (af.Rician(antennas=2), {"airtime_budget_ms": 0.25}, 30),
        (af.Rician(antennas=2), {"deadline_ms": 0}, 0),
        (af.Sidelink(antennas=2), {"deadline_ms": 1.2}, 24),
        (af.Sidelink(antennas=2), {"airtime_budget_ms": 0.5}, 12),
    ],
)
def test_only_the_symbols_before_the_deadline_arrive(channel, link, arrived):
    medium = medium_on(channel, **link)
    assert medium.superpose(symbols(medium, 300)).shape == (2, arrived, channel.subcarriers)
    assert medium.ledger.total_ms <= min(link.values())
    assert medium.coherent_symbols() == medium.superpose(symbols(medium, 1)).shape[1] == 0


def test_symbols_that_miss_the_deadline_do_not_lend_their_power():
    medium = medium_on(af.Awgn(**QUIET), agents=2, deadline_ms=0.1)
    x = 2 * symbols(medium, 48)
    x[:, 12:] = 0
    with pytest.warns(UserWarning, match="scaled down"):
        y = medium.superpose(x)
    assert medium.ledger.energy_mj == pytest.approx(100 * 0.1 / 1000)
    torch.testing.assert_close(y[0], x[1, :12] / 2 * 10 ** (-15 / 20))


def test_estimates_expire_with_the_coherence_interval_and_pilots_renew_them():
    medium, _, old = sounded(af.Rayleigh(coherence_symbols=16, **QUIET))
    assert medium.coherent_symbols() == 16
    x = symbols(medium, 32)
    y = medium.superpose(x)
    assert relative_error(y[:, :16], old, x[:, :16]) < 1e-12
    assert relative_error(y[:, 16:], old, x[:, 16:]) > 1
    assert medium.send_pilots([1, 2]) and medium.coherent_symbols() == 16
    new = medium.ego_estimates()
    assert relative_error(medium.superpose(x[:, :16]), new, x[:, :16]) < 1e-12


@pytest.mark.parametrize("channel", [af.Rician(), STILL], ids=["rician", "sidelink"])
def test_without_pilots_the_estimates_are_the_mean_gain(channel):
    medium = medium_on(channel)
    mean = np.sqrt(medium.mean_snr * medium.noise_mw / medium.power_mw)[:, None]
    np.testing.assert_allclose(medium.helper_estimates() / mean, 1)
    np.testing.assert_allclose(medium.ego_estimates() / mean, 1)
    assert medium.ledger.total_ms == 0


@pytest.mark.parametrize("repeats", [1, 8])
def test_both_ends_have_independent_estimates_with_the_error_of_theory(repeats):
    channel = af.Rayleigh(subcarriers=4096, path_gain_db=0, noise_dbm=-10 * np.log10(4096))
    true = sounded(channel, 2)[1][1]
    medium = medium_on(channel, 2, power_dbm=0)  # a pilot SNR of 1
    medium.send_pilots([1], repeats)
    at_helper, at_ego = medium.helper_estimates()[1], medium.ego_estimates()[0, 1]
    share = repeats / (1 + repeats)
    for estimate in (at_helper, at_ego):
        assert np.mean(abs(estimate - true) ** 2) == pytest.approx(1 - share, rel=0.06)
    apart = np.mean(abs(at_helper - at_ego) ** 2)
    assert apart == pytest.approx(2 * share * (1 - share), rel=0.06)
    assert medium.ledger.time_ms("pilots") == pytest.approx(2 * repeats / 120)


def test_a_scheme_cannot_change_the_channel_through_its_estimates():
    medium, at_helpers, at_ego = sounded(af.Rician(**QUIET))
    true = at_ego.copy()
    at_helpers[:] = at_ego[:] = 0
    x = symbols(medium, 2)
    assert relative_error(medium.superpose(x), true, x) < 1e-12


_TIMING_PHASES = 2 * np.pi * (np.arange(26) - 12.5) * 120e-6 * 50
_DOPPLER_PHASE = 2 * np.pi * 30 / 3.6 * 5.9 / 0.2998 * 0.5e-3


@pytest.mark.parametrize(
    ("impairment", "error"),
    [
        ({"csi_error_db": -10}, 0.1 / 1.1),
        ({"phase_error_deg": 20}, 2 * (1 - np.exp(-(np.radians(20) ** 2) / 2))),
        ({"timing_error_ns": 50}, np.mean(2 * (1 - np.exp(-(_TIMING_PHASES**2) / 2)))),
        ({"speed_kmh": 30}, 2 * (1 - j0(_DOPPLER_PHASE))),
    ],
)
def test_an_impairment_adds_the_error_of_theory(impairment, error):
    medium, _, at_ego = sounded(af.Rayleigh(**QUIET, **impairment), agents=400)
    x = symbols(medium, 16)
    assert relative_error(medium.superpose(x), at_ego, x) == pytest.approx(error, rel=0.2)


@pytest.mark.parametrize("channel", [af.Awgn(), STILL], ids=["awgn", "sidelink"])
def test_a_frequency_offset_turns_the_phase_steadily(channel):
    medium, _, at_ego = sounded(channel.replace(frequency_offset_hz=300), 2, power_dbm=80)
    x = symbols(medium, 12)
    turn = (medium.superpose(x)[0].numpy() / (at_ego[0, 1] * x[1].numpy())).mean(axis=1)
    steps = np.diff(np.unwrap(np.angle(turn)))
    assert abs(steps[0]) > 1e-3 and steps == pytest.approx(steps[0], rel=0.2)


def test_clipping_leaves_the_gain_of_bussgangs_theorem():
    medium = medium_on(af.Awgn(subcarriers=256, path_gain_db=0, peak_limit_db=0, **QUIET), 2)
    x = symbols(medium, 100)
    gain = (medium.superpose(x)[0] / x[1]).mean()
    erfc = torch.special.erfc(torch.tensor(1.0)).item()
    assert gain.item() == pytest.approx(1 - np.exp(-1) + np.sqrt(np.pi) / 2 * erfc, abs=0.01)


def test_on_the_sidelink_the_helpers_estimates_cost_a_slot_and_are_predictions():
    channel = af.Sidelink(environment="urban_blocked", shadowing=False, distance_m=20)
    medium = medium_on(channel, 9, 60)
    medium.send_pilots(range(1, 9))
    assert medium.ledger.total_ms == 0.5
    gains = medium.helper_estimates(12)
    assert medium.ledger.total_ms == 1 and medium.coherent_symbols() == 12
    np.testing.assert_allclose(medium.helper_estimates(), gains.mean(axis=1))
    x = symbols(medium, 12)
    y = medium.superpose(x)
    assert relative_error(y[:, [11]], gains[None, :, 11], x[:, [11]]) < 0.01
    assert relative_error(y[:, [11]], gains[None, :, 0], x[:, [11]]) > 0.1


def test_without_slots_an_estimate_holds_for_all_symbols():
    medium, at_helpers, _ = sounded(af.Rician())
    np.testing.assert_array_equal(medium.helper_estimates(2), np.stack([at_helpers] * 2, axis=1))
    with pytest.raises(ValueError, match=r"whole number of symbols, not 1\.5"):
        medium.helper_estimates(1.5)


@pytest.mark.parametrize(
    "channel",
    [
        af.Rician(subcarriers=4, antennas=2, coherence_symbols=2),
        af.Rician(subcarriers=4, peak_limit_db=1, frequency_offset_hz=5000, speed_kmh=50),
        af.Sidelink(),
    ],
    ids=["antennas", "impaired", "sidelink"],
)
def test_the_gradient_agrees_with_finite_differences(channel):
    x = symbols(medium_on(channel), 3, share=0.5)
    x[0] = x[1].flip(1)
    assert torch.autograd.gradcheck(
        lambda x: medium_on(channel).superpose(x) / channel.noise_mw() ** 0.5,
        x.requires_grad_(),
        fast_mode=True,
    )


def test_a_silent_agent_has_a_finite_gradient_when_another_is_scaled_down():
    medium = medium_on(af.Rician(peak_limit_db=3), deadline_ms=0.1)
    x = 2 * symbols(medium, 48)
    x[:, 12:] = 0
    with pytest.warns(UserWarning, match="scaled down"):
        medium.superpose(x.requires_grad_()).abs().sum().backward()
    assert x.grad.isfinite().all() and x.grad[:, :12].ne(0).all()
