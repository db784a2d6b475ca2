from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

from airfusion_perception.fusion.fuse import fuse
from airfusion_perception.fusion.link import LinkSettings
from airfusion_perception.fusion.plan import block_intervals, cut_blocks, homogeneous_subsets
from airfusion_perception.fusion.statistics import FeatureStatistics
from airfusion_perception.fusion.superposition import modulate, send_symbols
from airfusion_perception.radio.flat import Awgn, Rician
from tests.support import make_occasion, make_radio, make_voxels

FAST = LinkSettings()
IMPAIRMENTS = {
    "csi_error_db": (-25, -10),
    "phase_error_deg": (5, 30),
    "timing_error_ns": (10, 100),
    "speed_kmh": (10, 60),
}


def send(voxels, radio, mu=0.0, sigma=1.0, seed=0):
    statistics = FeatureStatistics()
    statistics.moments[0, 0], statistics.moments[0, 1] = mu, sigma
    return fuse(voxels, radio, "mean", statistics, make_occasion(voxels, seed))


def error(voxels, radio, **options):
    """Received minus true, on the voxels that were sent."""
    fusion = send(voxels, radio, **options)
    wrong = fusion.pooled().values - send(voxels, make_radio("perfect")).pooled().values
    return wrong.numpy()[np.isin(fusion.pooled().cell, fusion.arrival.cell)], fusion


@pytest.mark.parametrize("symbol_level", [False, True])
@pytest.mark.parametrize("iq", [False, True])
@pytest.mark.parametrize("scheme", ["naive", "greedy"])
def test_both_paths_give_the_noise_of_the_formula(scheme, iq, symbol_level):
    voxels = make_voxels(width=65)
    voxels = replace(voxels, values=3 * voxels.values + 2)
    wrong, fusion = error(
        voxels, make_radio(scheme, 0, iq=iq, symbol_level=symbol_level), mu=2, sigma=3
    )
    plan = fusion.arrival.schedule.plan
    variance = 3**2 / (2 * 4**2 * plan.snr) * (2 if iq else 1)
    assert (
        stats.kstest((wrong / np.sqrt(variance[plan.block, None])).ravel(), "norm").pvalue > 0.001
    )
    assert np.median(fusion.block_errors(26) / variance) == pytest.approx(1, abs=0.06)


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
def test_the_bottleneck_spends_its_budget_and_no_agent_more(control, scheme):
    voxels = make_voxels()
    loudness = voxels.on_device(np.array([1, 0.3, 1, 4])[voxels.agent, None])
    voxels = replace(
        voxels, values=voxels.values.sign() if control == "nominal" else voxels.values * loudness
    )
    radio, occasion = (
        make_radio(scheme, 10, link=FAST, power_control=control),
        make_occasion(voxels),
    )
    arrival = send(voxels, radio).arrival
    state = radio.channel.draw(occasion.seed, occasion.site, 10)
    symbols = modulate(arrival.sent.values, True).numpy()
    _, power_mw = send_symbols(
        symbols, arrival.schedule.sparsity, arrival.schedule.plan, state, None, occasion.seed
    )
    spent = power_mw.mean(axis=2) if control == "variance" else power_mw.max(axis=2)
    assert spent.max(axis=1) == pytest.approx(10.0)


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
    report = send(voxels, make_radio("vanilla")).arrival.report
    assert report.airtime_ms == pytest.approx(128 * 1072 / 120) == pytest.approx(1143, abs=1)


def test_narrow_blocks_share_a_channel_draw():
    assert np.bincount(block_intervals(24 * 40, 8, make_radio(link=FAST))).tolist() == [32, 8]
    assert block_intervals(26 * 3, 128, make_radio()).tolist() == [0, 1, 2]


@pytest.mark.parametrize("dealt", [False, True])
def test_a_helper_finds_its_subcarriers_from_what_control_counts(dealt):
    schedule = send(
        make_voxels(), make_radio("refined", link=FAST, dealt_blocks=dealt)
    ).arrival.schedule
    plan, (_, subset) = schedule.plan, homogeneous_subsets(schedule.sparsity)
    broadcast = np.full((len(plan.snr), 26), -1)  # the subset that each subcarrier serves
    broadcast[plan.block, plan.subcarrier] = subset
    sizes = np.bincount(subset)
    for q in range(len(sizes)):  # a helper knows its own voxels of a subset, in raster order
        counted = np.repeat(np.arange(len(broadcast)), (broadcast == q).sum(axis=1))
        blocks = (sizes[:q].sum() + np.arange(sizes[q])) % len(broadcast) if dealt else counted
        found = [
            np.flatnonzero(broadcast[b] == q)[(blocks[:i] == b).sum()] for i, b in enumerate(blocks)
        ]
        assert (blocks.tolist(), found) == (
            plan.block[subset == q].tolist(),
            plan.subcarrier[subset == q].tolist(),
        )


def test_dealing_gives_every_block_the_same_mix():
    subset = np.repeat([0, 1, 2], [48, 24, 24])
    block, _ = cut_blocks(subset, 24, dealt=True)
    assert np.bincount(block * 3 + subset).reshape(4, 3).tolist() == [[12, 6, 6]] * 4


def test_admission_leaves_out_a_far_helper_only_when_it_hurts():
    channel = Rician(helper_loss_db=(0, 30))
    low, high, forced = (
        send(make_voxels(), make_radio("refined", p, channel, FAST, admission=on))
        for p, on in ((-5, True), (30, True), (-5, False))
    )
    assert [f.arrival.report.left_out for f in (low, high, forced)] == [(2,), (), ()]
    assert low.agents == 3
    assert np.median(low.arrival.snr) > 100 * np.median(forced.arrival.snr)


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
        airtime_ms = send(voxels, radio).arrival.report.airtime_ms
        assert airtime_ms <= budget_ms
        assert airtime_ms > 0 or budget_ms < 0.06


def test_a_helper_selects_from_its_own_scores_alone():
    voxels, radio = (
        make_voxels(cells=900, scored=True),
        make_radio(link=FAST, airtime_budget_ms=0.2),
    )
    quiet = replace(voxels, score=np.where(voxels.agent == 1, voxels.score, 0))
    first, second = (send(v, radio).arrival.sent for v in (voxels, quiet))
    assert first.cell[first.agent == 1].tolist() == second.cell.tolist()
    assert second.score.min() > 0.8


def test_who_transmits():
    voxels = make_voxels()
    helpers_only, everyone = (
        send(voxels, make_radio(ego_transmits=on)).arrival for on in (False, True)
    )
    assert helpers_only.cell.tolist() == sorted(set(voxels.cell[voxels.agent > 0]))
    assert everyone.cell.tolist() == sorted(set(voxels.cell))
    assert (
        send(make_voxels(agents=1), make_radio(ego_transmits=True)).arrival.report.airtime_ms == 0
    )


def test_without_a_waiver_noise_lands_on_empty_voxels():
    voxels = make_voxels()
    pooled = send(voxels, make_radio("naive", waiver="none")).pooled()
    assert len(pooled.cell) == make_occasion(voxels).grid_cells
    assert (pooled.values[pooled.count == 0] != 0).all()


def test_more_bits_cost_more_airtime_and_give_less_error():
    voxels = make_voxels()
    runs = [error(voxels, make_radio("digital_sparse", bits=bits)) for bits in (2, 3, 4, 5)]
    assert (np.diff([np.mean(wrong**2) for wrong, _ in runs]) < 0).all()
    airtimes = [fusion.arrival.report.airtime_ms for _, fusion in runs]
    assert (np.diff(airtimes) > 0).all()
    assert (
        send(voxels, make_radio("digital", bits=5)).arrival.report.airtime_ms > 1.5 * airtimes[-1]
    )
