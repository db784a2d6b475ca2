from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

from airfusion_perception.protocol import air_sum
from airfusion_perception.protocol.blocks import Blocks
from airfusion_perception.radio.air import superposition
from airfusion_perception.radio.channels.flat import Awgn, Rician
from tests.support import FAST, make_radio, make_voxels, run_scheme

IMPAIRMENTS = {
    "csi_error_db": (-25, -10),
    "phase_error_deg": (5, 30),
    "timing_error_ns": (10, 100),
    "speed_kmh": (10, 60),
}


def send(voxels, radio, **options):
    return run_scheme(voxels, radio, **options)[0]


def airtime_ms(voxels, radio):
    return run_scheme(voxels, radio)[1].ledger.airtime_ms


def error(voxels, radio, **options):
    """Received minus true, on the voxels that were sent."""
    exchange = send(voxels, radio, **options)
    pooled, ideal = (e.received.pooled() for e in (exchange, send(voxels, make_radio("perfect"))))
    wrong = (pooled.values - ideal.values).numpy()
    return wrong[np.isin(pooled.cell, exchange.received.cell)], exchange


@pytest.mark.parametrize("symbol_level", [False, True])
@pytest.mark.parametrize("iq", [False, True])
@pytest.mark.parametrize("scheme", ["naive", "greedy"])
def test_both_paths_give_the_noise_of_the_formula(scheme, iq, symbol_level):
    voxels = make_voxels(width=65)
    voxels = replace(voxels, values=3 * voxels.values + 2)
    wrong, exchange = error(
        voxels, make_radio(scheme, 0, iq=iq, symbol_level=symbol_level), mu=2, sigma=3
    )
    grant = exchange.grant
    variance = 3**2 / (2 * 4**2 * grant.snr) * (2 if iq else 1)
    assert (
        stats.kstest((wrong / np.sqrt(variance[grant.block, None])).ravel(), "norm").pvalue > 0.001
    )
    assert np.median(exchange.block_errors(26) / variance) == pytest.approx(1, abs=0.06)


def test_both_paths_distort_alike():
    channel = Rician(**{name: levels[1] for name, levels in IMPAIRMENTS.items()})
    closed, plain = (
        error(
            make_voxels(width=7),
            make_radio("greedy", 200, channel, iq=True, symbol_level=s),
            mu=0.5,
        )[0]
        for s in (False, True)
    )
    assert np.abs(closed).mean() > 0.01
    assert closed == pytest.approx(plain, abs=1e-7)


@pytest.mark.parametrize("scheme", ["vanilla", "refined", "optimal"])
@pytest.mark.parametrize("control", ["nominal", "variance", "peak"])
def test_the_bottleneck_spends_its_budget_and_no_agent_more(control, scheme, monkeypatch):
    voxels = make_voxels()
    loudness = voxels.on_device(np.array([1, 0.3, 1, 4])[voxels.agent, None])
    voxels = replace(
        voxels, values=voxels.values.sign() if control == "nominal" else voxels.values * loudness
    )
    radio = make_radio(scheme, 10, link=FAST, power_control=control, symbol_level=True)
    powers_mw = []

    def recording(x, *rest):
        powers_mw.append(x.abs().square().sum(dim=2).numpy())
        return superposition(x, *rest)

    monkeypatch.setattr(air_sum, "superposition", recording)
    send(voxels, radio)
    spent = np.mean(powers_mw, axis=2) if control == "variance" else np.max(powers_mw, axis=2)
    # The load and the SNR are each rounded to 0.01 dB, to the safe side.
    assert len(spent) > 5 and 9.95 < spent.max(axis=1).min() <= spent.max() <= 10 + 1e-9


@pytest.mark.parametrize("name", IMPAIRMENTS)
def test_an_impairment_is_nothing_at_zero_and_grows(name):
    voxels, off = make_voxels(cells=2000), -np.inf if name == "csi_error_db" else 0
    ideal, zero, some, more = (
        error(voxels, make_radio(channel=Rician(**change), iq=True))[0]
        for change in ({}, {name: off}, *({name: x} for x in IMPAIRMENTS[name]))
    )
    assert np.array_equal(ideal, zero)
    assert np.median(ideal**2) < np.median(some**2) < np.median(more**2)


def error_floor(channel):
    voxels = make_voxels(agents=41, cells=26, share=1.1, width=16)
    errors = [
        error(voxels, make_radio("vanilla", 200, channel, iq=True), seed=seed)[0]
        for seed in range(60)
    ]
    return np.mean(np.square(errors)) * 41**2 / 40  # per helper


def test_the_error_floor_under_phase_error():
    assert error_floor(Awgn(phase_error_deg=20)) == pytest.approx(
        2 * (1 - np.exp(-(np.radians(20) ** 2) / 2)), rel=0.08
    )


def test_the_error_floor_under_csi_error():
    assert error_floor(Awgn(csi_error_db=-25)) == pytest.approx(10**-2.5, rel=0.05)


def test_the_error_floor_under_ageing():
    kept = special.j0(2 * np.pi * 30 / 3.6 * 5.9e9 / 299_792_458 * 0.5e-3)
    assert error_floor(Awgn(speed_kmh=30)) == pytest.approx(2 * (1 - kept), rel=0.05)


def test_airtime_is_the_corrected_latency():
    voxels = make_voxels(agents=2, cells=27_860, share=1.1, width=128)
    time_ms = airtime_ms(voxels, make_radio("vanilla"))
    assert time_ms == pytest.approx(128 * 1072 / 120) == pytest.approx(1143, abs=1)


def test_narrow_blocks_share_a_channel_draw():
    def intervals(cells, width, **link):
        return send(make_voxels(2, cells, width, 1.1), make_radio(**link)).grant.interval

    assert np.bincount(intervals(26 * 40, 8, iq=True)).tolist() == [32, 8]
    assert intervals(26 * 3, 128).tolist() == [0, 1, 2]


def test_dealing_gives_every_block_the_same_mix():
    sparsity = np.repeat(np.eye(3, dtype=bool), [48, 24, 24], axis=1)
    assert Blocks.cut(sparsity, 24, "dealt").subset_counts().tolist() == [[12, 6, 6]] * 4


def test_admission_leaves_out_a_far_helper_only_when_it_hurts():
    channel, link = Rician(helper_loss_db=(0, 30)), FAST.replace(control_rate_mbps=12)
    low, high, forced = (
        send(make_voxels(), make_radio("refined", p, channel, link, admission=on))
        for p, on in ((-5, True), (30, True), (-5, False))
    )
    assert [f.left_out for f in (low, high, forced)] == [(2,), (), ()]
    assert low.received.agents == 3
    assert np.median(low.grant.snr) > 100 * np.median(forced.grant.snr)


@pytest.mark.parametrize("scheme", ["naive", "refined", "digital", "digital_sparse"])
@pytest.mark.parametrize("ego_transmits", [False, True])
def test_the_budget_is_never_exceeded(scheme, ego_transmits):
    rng = np.random.default_rng(0)
    for seed in range(25):
        budget_ms = rng.choice([0, 0.1, 0.3, rng.uniform(0, 0.6)])
        voxels = make_voxels(rng.integers(2, 7), 600, rng.integers(1, 12), 0.3, seed, scored=True)
        radio = make_radio(
            scheme,
            rng.uniform(-30, 30),
            link=FAST,
            airtime_budget_ms=budget_ms,
            ego_transmits=ego_transmits,
        )
        time_ms = airtime_ms(voxels, radio)
        assert time_ms <= budget_ms
        assert time_ms > 0 or budget_ms < 0.1 or radio.power_dbm < -10


def test_a_helper_selects_from_its_own_scores_alone():
    voxels, radio = (
        make_voxels(cells=900, scored=True),
        make_radio(link=FAST, airtime_budget_ms=0.2),
    )
    quiet = replace(voxels, score=np.where(voxels.agent == 1, voxels.score, 0))
    first, second = (send(v, radio).sent for v in (voxels, quiet))
    assert first.cell[first.agent == 1].tolist() == second.cell.tolist()
    assert second.score.min() > 0.8


def test_who_transmits():
    voxels = make_voxels()
    helpers_only, everyone = (
        send(voxels, make_radio(ego_transmits=on)).received for on in (False, True)
    )
    assert helpers_only.cell.tolist() == sorted(set(voxels.cell[voxels.agent > 0]))
    assert everyone.cell.tolist() == sorted(set(voxels.cell))
    assert airtime_ms(make_voxels(agents=1), make_radio(ego_transmits=True)) == 0


def test_without_a_waiver_noise_lands_on_empty_voxels():
    voxels = make_voxels()
    pooled = send(voxels, make_radio("naive", waiver="none")).received.pooled()
    assert len(pooled.cell) == voxels.cell.max() + 50
    assert (pooled.values[pooled.count == 0] != 0).all()


def test_more_bits_cost_more_airtime_and_give_less_error():
    voxels = make_voxels()
    radios = [make_radio("digital_sparse", bits=bits) for bits in (2, 3, 4, 5)]
    assert (np.diff([np.mean(error(voxels, radio)[0] ** 2) for radio in radios]) < 0).all()
    airtimes = [airtime_ms(voxels, radio) for radio in radios]
    assert (np.diff(airtimes) > 0).all()
    assert airtime_ms(voxels, make_radio("digital", bits=5)) > 1.5 * airtimes[-1]
