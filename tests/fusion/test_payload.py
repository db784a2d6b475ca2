"""`Ledger.payload_bytes` and `Ledger.channel_uses`, against closed forms."""

import math

import numpy as np
import pytest
import torch

import airfusion_perception as af
from tests.support import FAST, make_medium, make_radio, make_voxels, run_scheme

STEADY_SIDELINK = af.Sidelink(k_factor_db=200, shadowing=False, speed_kmh=0)
BOTH_LINKS = pytest.mark.parametrize(
    "channel", [af.Awgn(), STEADY_SIDELINK], ids=["shannon", "slotted"]
)
VOXELS = make_voxels(agents=3, cells=200, width=8)
ROWS, CELLS = np.sum(VOXELS.agent > 0), len(np.unique(VOXELS.cell[VOXELS.agent > 0]))


def ledger_of(scheme, channel, **link):
    return run_scheme(VOXELS, make_radio(scheme, 20, channel, FAST, **link))[1].ledger


@BOTH_LINKS
@pytest.mark.parametrize(
    ("scheme", "rows"),
    [
        ("digital_sparse", ROWS),
        ("digital", 2 * CELLS),
        ("feedback_only", 0),
        ("perfect", 0),
        ("ego_only", 0),
    ],
)
def test_a_digital_payload_is_the_quantised_features(scheme, rows, channel):
    ledger = ledger_of(scheme, channel, bits=3)
    assert ledger.payload_bytes == rows * 8 * 3 / 8
    assert (ledger.channel_uses > 0) == (rows > 0)


def test_digital_senders_that_share_the_band_use_it_once():
    medium = make_medium(make_radio("late", 20, af.Awgn()), agents=3)
    medium.send("data", [0, 8000, 8000])
    bits_per_symbol = 13 * math.log2(1 + 10**4.5 / 13)
    assert medium.ledger.payload_bytes == 2000
    assert medium.ledger.channel_uses == 26 * math.ceil(8000 / bits_per_symbol)


@pytest.mark.parametrize("scheme", ["naive", "vanilla", "greedy", "refined", "optimal", "lattice"])
def test_an_analogue_voxel_takes_one_subcarrier_however_many_send_it(scheme):
    ledger = ledger_of(scheme, af.Awgn())
    assert ledger.payload_bytes is None
    assert ledger.channel_uses == 26 * math.ceil(CELLS / 24) * 4
    slotted = ledger_of(scheme, STEADY_SIDELINK)
    assert (slotted.payload_bytes, slotted.channel_uses) == (None, 288 * 14)


@pytest.mark.parametrize(("channel", "uses"), [(af.Awgn(), 26 * 20), (STEADY_SIDELINK, 288 * 28)])
def test_superposed_symbols_have_no_bytes(channel, uses):
    medium = make_medium(make_radio("refined", 20, channel, FAST), agents=3)
    medium.superpose(torch.full((3, 20, channel.subcarriers), 0.1))
    assert (medium.ledger.payload_bytes, medium.ledger.channel_uses) == (None, uses)
