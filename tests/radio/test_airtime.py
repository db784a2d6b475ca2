import math

import numpy as np
import pytest

from airfusion_perception.common.seeds import seed_of
from airfusion_perception.radio import Site, control
from airfusion_perception.radio.flat import Awgn, Rician
from airfusion_perception.radio.shannon import symbol_rates, transfer

SITE = Site(np.zeros((3, 3)))
SNR = 10 ** ((20 - 15 + 40) / 10)


@pytest.mark.parametrize("bits", [1e4, 1e9])
def test_shannon_time_without_fading(bits):
    """Two agents share the band until the first is done, and the other then has all of it."""
    shared, alone = (n * np.log2(1 + SNR / n) for n in (13, 26))
    done = transfer(np.array([0, bits, 3 * bits]), Awgn(), 20, SITE, seed_of(0), np.inf)
    assert done.symbols == np.ceil(bits / shared + 2 * bits / alone)
    assert done.delivered.tolist() == [0, bits, 3 * bits]


def test_a_deadline_stops_the_transfer():
    done = transfer(np.array([0, 1e9, 0]), Awgn(), 20, SITE, seed_of(0), 300)
    assert (done.symbols, done.delivered[1]) == pytest.approx(
        (300, 300 * 26 * np.log2(1 + SNR / 26))
    )


def test_a_hopeless_link_ends():
    assert (
        1e9
        < transfer(np.array([0, 1e6, 1e6]), Rician(), -100, SITE, seed_of(0), np.inf).symbols
        < np.inf
    )


def test_each_subcarrier_goes_to_whom_it_helps_most():
    snr = np.array([[15.0, 1, 0], [1, 7, 0]])
    assert symbol_rates(snr, np.array([True, True])) == pytest.approx([4, 3])


def test_arrangements_cost_the_log_of_the_multinomial():
    ways = math.factorial(26) // math.prod(map(math.factorial, (12, 7, 5, 2)))
    assert control.arrangement_bits(np.array([12, 7, 5, 2])) == (ways - 1).bit_length()
    assert control.arrangement_bits(np.array([[26, 0], [1, 1]])) == 1


def test_feedback_is_near_the_entropy_of_random_cells_and_less_for_clustered_ones():
    cells = np.sort(np.random.default_rng(0).choice(140_800, 3000, replace=False))
    entropy = math.comb(140_800, 3000).bit_length()
    assert entropy < control.cell_list_bits(cells) < 1.03 * entropy
    assert control.cell_list_bits(np.unique(cells[::5, None] + np.arange(5))) < 0.5 * entropy
