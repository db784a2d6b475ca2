"""Channel prediction on the sidelink, against the Wiener bound."""

import numpy as np
import pytest
from scipy.special import j0

from airfusion_perception.radio.channels.sidelink import Sidelink
from airfusion_perception.radio.links.slotted import transport
from airfusion_perception.radio.links.slotted.prediction import cautious_amplitudes
from tests.radio.test_sidelink import STEADY, carrier

SCATTERED = {"environment": "urban_blocked", "shadowing": False}
SMOOTHING_DB = 10 * np.log10(12)  # a helper averages the pilots of a resource block


def wiener_bound_db(speed_kmh, pilot_snr_db, pilots):
    """The least mean error of a linear prediction of the next slot's 12 data symbols."""

    def correlation(later):
        lags = np.subtract.outer(pilots, later)
        return j0(2 * np.pi * speed_kmh / 3.6 / (0.2998 / 5.9) * lags / 28e3) ** 2

    among = correlation(pilots) + 10 ** (-pilot_snr_db / 10) * np.eye(len(pilots))
    wanted = correlation(np.arange(15, 27))
    return 10 * np.log10(np.mean(1 - np.diag(wanted.T @ np.linalg.inv(among) @ wanted)))


def prediction_error_db(speed_kmh, pilot_snr_db, pilots, links=600):
    channel = Sidelink(speed_kmh=speed_kmh, **SCATTERED)
    link = carrier(channel, pilot_snr_db - SMOOTHING_DB, links + 1, pilot_repeats=len(pilots))
    link.refresh_estimates([1], None)
    predicted = link.helper_estimates(12)
    true = link.true_gains(link.reserve_symbols(12)[0])[0]
    return 10 * np.log10(np.mean(abs(predicted - true) ** 2) / link.drawn.path_gain[1])


@pytest.mark.parametrize(
    ("speed_kmh", "pilot_snr_db", "pilots"),
    [(50, 20, (4, 12)), (50, 40, (1, 6, 9, 12)), (140, 30, (1, 6, 9, 12)), (0, 10, (4, 12))],
)
def test_the_error_is_near_the_wiener_bound(speed_kmh, pilot_snr_db, pilots):
    bound_db = wiener_bound_db(speed_kmh, pilot_snr_db, pilots)
    assert prediction_error_db(speed_kmh, pilot_snr_db, pilots) == pytest.approx(bound_db, abs=0.5)


def test_a_helper_knows_only_what_its_speedometer_reads():
    predictor = carrier(Sidelink(**SCATTERED), 100, agents=200).predictor
    weights = predictor.wiener_filter(np.array([0]), np.array([14]), smooth=True)[0].ravel()
    at_50, at_55 = j0(2 * np.pi * np.array([50, 55]) / 3.6 / (0.2998 / 5.9) * 0.5e-3) ** 2
    assert (weights.min(), weights.max()) == pytest.approx((at_55, at_50), abs=0.002)


@pytest.mark.parametrize(("speed_kmh", "pilots"), [(0, 1), (10, 2), (50, 4), (140, 4)])
def test_faster_cars_need_more_pilots_and_the_grant_pays_for_them(speed_kmh, pilots):
    link = carrier(Sidelink(**STEADY | {"speed_kmh": speed_kmh}), 40)
    assert link.predictor.pilot_symbols == pilots
    bits = transport.transport_block_bits(24, 28, 12 + 12 * pilots, 5)
    assert link.broadcast("grant", bits, [1]) and link.timeline.ledger.total_ms == 0.5
    assert link.timeline.ledger.time_ms("pilots") == pytest.approx((3 + pilots) / 28)
    assert link.broadcast("grant", bits + 1, [1]) and link.timeline.ledger.total_ms == 1.5


@pytest.mark.parametrize("k_factor", [0, 1, 30])
def test_a_cautious_amplitude_is_missed_in_one_case_of_ten(k_factor):
    predicted = np.full((1, 1), np.sqrt(k_factor))
    true = predicted + np.random.default_rng(0).normal(size=(20_000, 2)) @ [1, 1j] / np.sqrt(2)
    below = abs(true) < cautious_amplitudes(predicted, np.ones(1), 0.1)
    assert below.mean() == pytest.approx(0.1, abs=0.01)


def test_a_digital_sender_chooses_its_mcs_from_the_same_prediction():
    """Both links wait for one slot. Only on the first does the ego send its pilots in it."""

    def bits_in_next_slot(with_pilots, seed):
        link = carrier(Sidelink(**SCATTERED), 18, seed=seed, deadline_ms=1)
        link.broadcast("grant", 1, [1]) if with_pilots else link.send("data", [0, 1])
        return link.send("data", [0, 1e6])[1]

    bits = np.array([[bits_in_next_slot(p, seed) for seed in range(80)] for p in (True, False)])
    assert bits[0].mean() > 1.3 * bits[1].mean() and np.mean(bits[0] == 0) < 0.2


def test_the_ego_chooses_a_broadcasts_mcs_from_the_helpers_pilots():
    def slots(with_pilots):
        link = carrier(Sidelink(**STEADY), 20)
        link.send_pilots([1] * with_pilots)
        assert link.broadcast("grant", 40_000, [1])
        return 2 * link.timeline.ledger.total_ms - with_pilots

    assert slots(True) < 0.6 * slots(False)
