"""Over-the-air fusion on the sidelink, with antennas, with a transmitter's limits, on a lattice."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.special import erfc, j0

from airfusion_perception.common.errors import InputError
from airfusion_perception.common.seeds import seed_of
from airfusion_perception.radio import Site, air, transmitter
from airfusion_perception.radio.channels.base import complex_normal
from airfusion_perception.radio.channels.flat import Awgn, Rayleigh, Rician
from airfusion_perception.radio.channels.recorded import Recorded
from airfusion_perception.radio.channels.sidelink import Sidelink
from airfusion_perception.radio.channels.tdl import Tdl
from airfusion_perception.radio.links.spatial import mmse_snr
from tests.support import FAST, make_medium, make_radio, make_voxels, run_scheme

KNOWN = {"channel_knowledge": "perfect"}


def error_of(exchange):
    """The received sums less those of the rows that were sent, [V, L]."""
    got, sent = exchange.received, exchange.sent
    slot = torch.as_tensor(np.searchsorted(got.cell, sent.cell))
    return got.total.index_add(0, slot, sent.values, alpha=-1).numpy()


@pytest.mark.parametrize("antennas", [2, 8])
def test_one_sender_has_the_array_gain(antennas):
    def snr(channel):
        radio = make_radio("vanilla", 0, channel)
        return run_scheme(make_voxels(agents=2, cells=2600, width=128, share=1.1), radio)[0]

    one, many = snr(Awgn()), snr(Awgn(antennas=antennas))
    assert many.grant.snr == pytest.approx(antennas * one.grant.snr)
    assert many.measured_snr.mean() == pytest.approx(antennas * one.grant.snr.mean(), rel=0.02)
    if antennas > 2:  # under Rayleigh fading the mean of 1 / |h|^2 is 1 / (N - 1)
        load = (1 / snr(Rayleigh(antennas=antennas)).grant.snr).mean()
        assert load * one.grant.snr.mean() == pytest.approx(1 / (antennas - 1), rel=0.03)
    medium = make_medium(make_radio("late", 0, Awgn(antennas=antennas), deadline_ms=1), 2)
    bits = medium.send("data", [0, 1e9])[1] / medium.ledger.airtime_ms / 120
    assert bits == pytest.approx(26 * np.log2(1 + antennas * 10**2.5 / 26))


def test_choosing_the_pairing_with_the_combiners_pays():
    radios = [make_radio(name, 0, Rician(antennas=4)) for name in ("vanilla", "greedy", "refined")]
    snr_db = [10 * np.log10(run_scheme(make_voxels(5), r)[0].grant.snr).mean() for r in radios]
    assert snr_db[0] + 0.5 < snr_db[1] < snr_db[2] - 0.5


def test_the_digital_receiver_is_the_best_linear_one():
    gains = 5 * complex_normal(np.random.default_rng(0), (3, 4, 1))
    ours = mmse_snr(gains, np.ones((4, 1), bool), np.ones(4), np.ones(4))
    for k, own in enumerate(gains[..., 0].T):
        others = np.delete(gains[..., 0], k, axis=1)
        best = own.conj() @ np.linalg.inv(others @ others.conj().T + np.eye(3)) @ own
        assert ours[k, 0] == pytest.approx(best.real)

    def time_ms(antennas):
        medium = make_medium(make_radio("late", 20, Rayleigh(antennas=antennas), FAST), 5, 0, False)
        medium.send("data", [0, *[3e4] * 4])
        return medium.ledger.total_ms

    assert time_ms(4) < 0.4 * time_ms(1)  # one sender at a time would gain about a tenth


def test_a_file_gives_sionnas_receive_antennas(tmp_path):
    stored = complex_normal(np.random.default_rng(0), (1, 1, 4, 2, 1, 1, 26))
    np.save(path := tmp_path / "h.npy", stored)
    channel = Recorded(path=str(path), antennas=4)
    array = channel.draw(seed_of(0), Site(np.zeros((3, 3))), 1).array
    assert array[0, :, 1:] == pytest.approx(stored.squeeze()) and not channel.warnings()
    with pytest.raises(InputError, match="4 receive antenna"):
        channel.replace(antennas=8)


@pytest.mark.parametrize(
    "channel",
    [
        Sidelink(distance_m=50),
        Sidelink(distance_m=50, antennas=4, phase_error_deg=10, csi_error_db=-20),
        Sidelink(distance_m=300, speed_kmh=0, frequency_offset_hz=100, peak_limit_db=4),
        Tdl(antennas=2, path_gain_db=-30),
    ],
)
@pytest.mark.parametrize("width", [7, 40])
def test_the_closed_form_agrees_with_the_symbols(channel, width):
    voxels = make_voxels(cells=900, width=width)
    (closed, closed_medium), (plain, plain_medium) = (
        run_scheme(voxels, make_radio("refined", 23, channel, FAST, symbol_level=level), mu=0.3)
        for level in (False, True)
    )
    noise = (1 / closed.grant.snr[closed.grant.block]).mean()  # each path has its own
    assert np.mean((error_of(closed) - error_of(plain)) ** 2) == pytest.approx(2 * noise, rel=0.1)
    assert closed_medium.ledger.energy_mj == pytest.approx(plain_medium.ledger.energy_mj, rel=1e-9)
    assert len(closed.cells_sent) > 600


@pytest.mark.parametrize("rule", ["inversion", "truncated", "mmse"])
def test_prediction_removes_most_of_the_error_of_an_old_estimate(rule):
    """On a steady line of sight, the symbols come 3 to 14 symbols after the ego's last pilot."""
    channel = Sidelink(k_factor_db=200, shadowing=False, distance_m=10, speed_kmh=50)
    voxels = make_voxels(agents=2, cells=858, share=1.1)
    voxels = replace(voxels, values=voxels.values.sign())

    def error(pilots):
        radio = make_radio("vanilla", 23, channel, FAST, pilot_repeats=pilots, power_rule=rule)
        played = [run_scheme(voxels, radio, seed=seed) for seed in range(25)]
        assert {medium.ledger.total_ms for _, medium in played} == {1.5}  # lists, grant, data
        return np.mean([error_of(exchange) ** 2 for exchange, _ in played])

    kept = j0(2 * np.pi * 50 / 3.6 / (0.2998 / 5.9) * np.arange(3, 15) / 28e3) ** 2
    held = 2 * (1 - kept.mean())
    assert error(1) == pytest.approx(held, rel=0.5) and error(None) < held / 20


@pytest.mark.parametrize("width", [1, 3, 9, 40])
def test_each_block_has_pilots_through_its_own_combiners(width):
    channel = Sidelink(antennas=2, speed_kmh=0, distance_m=20, shadowing=False)
    voxels = make_voxels(cells=3000, width=width)
    exchange = run_scheme(voxels, make_radio("refined", 23, channel, FAST))[0]
    assert len(exchange.grant.snr) > 8 and exchange.measured_snr.min() > 100


def test_a_helper_that_would_make_the_grant_miss_the_deadline_is_refused():
    channel = Sidelink(distance_m=1000, shadowing=False, helper_loss_db=(0, 0, 16))
    radio = make_radio("refined", 23, channel, FAST, threshold=0)
    for seed in range(8):
        voxels = make_voxels(cells=1500, width=10, share=0.2, scored=True, seed=seed)
        exchange = run_scheme(voxels, radio, seed=seed)[0]
        assert len(exchange.cells_sent) > 400 and exchange.left_out == (3,)


def test_peak_power_control_leaves_room_for_a_loud_feature():
    voxels, channel = make_voxels(cells=900), Sidelink(speed_kmh=0, distance_m=50)
    voxels.values[:, 0] *= 5
    capped, peak = (
        run_scheme(voxels, make_radio("refined", 23, channel, FAST, power_control=rule, **KNOWN))[0]
        for rule in ("variance", "peak")
    )
    assert np.mean(error_of(peak) ** 2) < 0.1 * np.mean(error_of(capped) ** 2)


@pytest.mark.parametrize("scheme", ["refined", "naive", "lattice", "digital", "digital_sparse"])
def test_the_sidelink_keeps_the_rules_of_the_link(scheme):
    rng, delivered = np.random.default_rng(1), 0
    for seed in range(24):
        channel = Sidelink(
            distance_m=rng.choice([30, 300, 1500, 1e5]),
            antennas=rng.choice([1, 1, 3]),
            speed_kmh=rng.choice([0, 140]),
            spacing_khz=rng.choice([30, 60]),
            helper_loss_db=rng.choice([0, 0, 30], 2).tolist(),
        )
        limits = {"deadline_ms": rng.choice([0, 1.2, 1.5, 3.3, 10, 10])}
        limits["airtime_budget_ms"] = rng.choice([None, None, 0.7])
        limits["control_rate_mbps"] = rng.choice([None, None, None, 12])
        voxels = make_voxels(cells=1500, width=rng.choice([8, 30]), scored=True)
        exchange, medium = run_scheme(
            voxels, make_radio(scheme, 23, channel, FAST, **limits), seed=seed
        )
        ledger, delivered = medium.ledger, delivered + bool(len(exchange.cells_sent))
        assert ledger.total_ms <= limits["deadline_ms"] and exchange.received.total.isfinite().all()
        assert ledger.airtime_ms <= (limits["airtime_budget_ms"] or np.inf)
        if limits["control_rate_mbps"]:
            continue
        state = channel.draw(seed_of(seed), Site(np.zeros((4, 3))), 1)
        for slot in {sent.interval for sent in ledger.transmissions}:
            inside = [sent for sent in ledger.transmissions if sent.interval == slot]
            energy, start = sum(sent.energy for sent in inside), 14 * slot
            assert sum(sent.symbols for sent in inside) == 14
            assert not (energy[0] and energy[1:].any())  # half duplex
            for sent in inside:
                assert (sent.energy <= medium.power_mw * sent.symbols * (1 + 1e-6)).all()
                gains = state.rays.at(np.array([start + sent.symbols / 2]))[0]
                snr = medium.power_mw * (np.abs(gains) ** 2).sum(axis=0) / state.noise_mw
                for k in np.flatnonzero(sent.bits):
                    best = snr[list(sent.listeners) if k == 0 else [k]].max(axis=1).min()
                    width = channel.subcarriers
                    assert sent.bits[k] <= sent.symbols * width * np.log2(1 + best / width)
                start += sent.symbols
    assert delivered >= 5


@pytest.mark.parametrize("limit_db", [0, 3, 6])
def test_clipping_follows_bussgang(limit_db):
    meant = complex_normal(np.random.default_rng(0), (1, 300, 288))
    sent, limit = air.clipped(torch.tensor(meant), limit_db).numpy(), 10 ** (limit_db / 10)
    gain = np.vdot(meant, sent).real / np.vdot(meant, meant).real
    expected = 1 - np.exp(-limit) + np.sqrt(np.pi * limit) / 2 * erfc(np.sqrt(limit))
    assert gain == pytest.approx(expected, abs=0.003)
    distortion = np.mean(np.abs(sent / gain - meant) ** 2)
    assert distortion == pytest.approx(
        1 / transmitter.fidelity(Awgn(peak_limit_db=limit_db)) - 1, rel=0.25
    )
    radio = make_radio("vanilla", 60, Awgn(subcarriers=288, peak_limit_db=limit_db), iq=True)
    error = error_of(run_scheme(make_voxels(2, 2880, width=40, share=1.1), radio)[0])
    assert np.mean(error**2) == pytest.approx(np.mean(np.abs(sent - meant) ** 2), rel=0.15)


def test_a_frequency_offset_leaks_and_turns_the_phase():
    meant = complex_normal(np.random.default_rng(0), (1, 100, 288))
    leak = np.mean(np.abs(air.leaked(torch.tensor(meant), np.array([0.05])).numpy() - meant) ** 2)
    assert leak == pytest.approx((np.pi * 0.05) ** 2 / 3, rel=0.05)
    channel = Sidelink(k_factor_db=200, speed_kmh=0, frequency_offset_hz=200)
    voxels = make_voxels(agents=2, cells=280, width=24, share=1.1)
    error = error_of(run_scheme(voxels, make_radio("vanilla", 23, channel, FAST, **KNOWN))[0])
    turned = transmitter.offsets_khz(channel, seed_of(0), 2)[1] * np.arange(3, 15) / 28
    by_symbol = (error**2).reshape(-1, 12, 2).mean(axis=(0, 2))
    assert by_symbol == pytest.approx(2 * (1 - np.cos(2 * np.pi * turned)), rel=0.25)


@pytest.mark.parametrize("power_dbm", [0, 4, 20])
@pytest.mark.parametrize("symbol_level", [False, True])
def test_the_lattices_error_rate_is_that_of_qam(power_dbm, symbol_level):
    """Three senders of 16-QAM. At 20 dBm every sum is exact."""
    voxels = make_voxels(cells=1300, width=32, share=1.1)
    radio = make_radio("lattice", power_dbm, Awgn(), bits=2, iq=True, symbol_level=symbol_level)
    exchange, step = run_scheme(voxels, radio)[0], radio.protocol.step
    levels = (np.floor(voxels.values.numpy() / step).clip(-2, 1) + 0.5)[voxels.agent > 0]
    exact = levels.reshape(3, 1300, 32).sum(axis=0)
    wrong = np.abs(exchange.received.total.numpy() / step - exact) > 1e-6
    neighbours = 2 - (np.abs(exact) == 4.5).mean()
    expected = neighbours * erfc(step / 2 * np.sqrt(exchange.grant.snr.mean() / 2)) / 2
    assert wrong.mean() == pytest.approx(expected, rel=0.15, abs=1e-9)
    assert (1 / exchange.received.feature_snr).mean() == pytest.approx(
        step**2 * expected, rel=0.05, abs=1e-9
    )
