import math

import numpy as np
import pytest

from airfusion_perception.common.seeds import seed_of
from airfusion_perception.radio import Site, control
from airfusion_perception.radio.channels.base import ChannelState
from airfusion_perception.radio.channels.drawn import DrawnChannel
from airfusion_perception.radio.channels.flat import Awgn, Rician
from airfusion_perception.radio.links.settings import MediumSettings
from airfusion_perception.radio.links.shannon.capacity import assign_subcarriers, symbol_rates
from airfusion_perception.radio.links.shannon.carrier import ShannonCarrier
from airfusion_perception.radio.medium import Medium

SNR = 10 ** ((20 - 15 + 40) / 10)
IDEAL = {"control_rate_mbps": 12, "channel_knowledge": "perfect"}


def medium_for(channel, power_dbm=20, **settings):
    drawn = DrawnChannel.at(Site(np.zeros((3, 3))), channel, seed_of(0))
    return Medium(ShannonCarrier(drawn, power_dbm, MediumSettings(**settings)))


@pytest.mark.parametrize("bits", [1e4, 1e9])
def test_shannon_time_without_fading(bits):
    """Two agents share the band until the first is done, and the other then has all of it."""
    shared, alone = (n * np.log2(1 + SNR / n) for n in (13, 26))
    medium = medium_for(Awgn(), **IDEAL)
    assert medium.send("data", np.array([0, bits, 3 * bits])).tolist() == [0, bits, 3 * bits]
    assert medium.ledger.airtime_ms == pytest.approx(
        np.ceil(bits / shared + 2 * bits / alone) / 120
    )
    assert medium.ledger.bits("data") == pytest.approx(4 * bits)


@pytest.mark.parametrize("symbols", [300, 300_000])
def test_a_budget_stops_the_transfer(symbols):
    medium = medium_for(Awgn(), airtime_budget_ms=symbols / 120, **IDEAL)
    delivered = medium.send("data", np.array([0, 1e12, 0]))
    assert (medium.ledger.airtime_ms, delivered[1]) == pytest.approx(
        (symbols / 120, symbols * 26 * np.log2(1 + SNR / 26))
    )


@pytest.mark.parametrize("settings", [IDEAL, {}])
def test_a_hopeless_link_ends(settings):
    medium = medium_for(Rician(), -70, **settings)
    assert medium.send("data", np.array([0, 1e6, 1e6])) == pytest.approx([0, 1e6, 1e6])
    assert 1e6 < medium.ledger.total_ms < np.inf


def test_a_broadcast_goes_at_the_rate_of_its_worst_listener():
    gains = np.ones((1, 3, 26)) * np.array([1, 1, 0.1])[:, None]

    def handed_in(intervals):
        return ChannelState(gains.repeat(intervals, 0), gains[0, :, 0] ** 2, noise_mw=1 / 26)

    for listeners, snr in (([1], 100), ([1, 2], 1)):
        drawn = DrawnChannel(Awgn(), seed_of(0), handed_in)
        medium = Medium(ShannonCarrier(drawn, 20, MediumSettings(channel_knowledge="perfect")))
        assert medium.broadcast("grant", 2600, listeners)
        assert medium.ledger.time_ms("grant") == np.ceil(100 / np.log2(1 + snr)) / 120
        assert medium.ledger.time_ms("pilots") == (1 + len(listeners)) / 120


def test_pilot_noise_lowers_a_digital_links_snr():
    """Hassibi and Hochwald's bound for one pilot of the data's power: s^2 / (1 + 2 s)."""
    snr, medium = SNR / 1000 / 26, medium_for(Awgn(), -10, pilot_repeats=1, deadline_ms=102 / 120)
    assert not medium.broadcast("grant", 1e9, [1])
    assert medium.ledger.bits("grant") == pytest.approx(2600 * np.log2(1 + snr**2 / (1 + 2 * snr)))
    assert medium.ledger.energy_mj == pytest.approx(0.1 * 102 / 120 / 1000)


def test_each_subcarrier_goes_to_whom_it_helps_most():
    snr = np.array([[15.0, 1, 0], [1, 7, 0]])
    owner = assign_subcarriers(snr, np.array([True, True]))
    assert owner.tolist() == [0, 1, -1]
    assert symbol_rates(owner, snr, np.ones(2), np.ones(2)) == pytest.approx([4, 3])


def test_arrangements_cost_the_log_of_the_multinomial():
    ways = math.factorial(26) // math.prod(map(math.factorial, (12, 7, 5, 2)))
    assert control.arrangement_bits(np.array([[12, 7, 5, 2]])) == (ways - 1).bit_length()
    assert control.arrangement_bits(np.array([[26, 0], [1, 1]])).tolist() == [0, 1]


def test_feedback_is_near_the_entropy_of_random_cells_and_less_for_clustered_ones():
    cells = np.sort(np.random.default_rng(0).choice(140_800, 3000, replace=False))
    entropy = math.comb(140_800, 3000).bit_length()
    assert entropy < control.ListCode().bits(cells) < 1.03 * entropy
    assert control.ListCode().bits(np.unique(cells[::5, None] + np.arange(5))) < 0.5 * entropy
