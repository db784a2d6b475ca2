"""The rules of docs/explanations/protocol.md, for every scheme."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.special import exp1

from airfusion_perception.common.seeds import seed_of
from airfusion_perception.data.dataset import Dataset, DatasetSettings
from airfusion_perception.data.pillars import make_pillars
from airfusion_perception.evaluation.inference.pipeline import perceive
from airfusion_perception.evaluation.inference.sensing import sense
from airfusion_perception.geometry.grid import Grid
from airfusion_perception.radio import Site
from airfusion_perception.radio.channels.flat import Awgn, Rayleigh, Rician
from airfusion_perception.radio.channels.tdl import Tdl
from airfusion_perception.runs.models import open_checkpoint
from airfusion_perception.schemes import BUILT_IN
from tests.support import FAST, make_medium, make_radio, make_voxels, run_scheme

WITH_RADIO = sorted(
    name for name, kind in BUILT_IN.items() if kind.family != "no radio" and name != "custom"
)


@pytest.fixture(scope="module")
def model():
    model = open_checkpoint("compact").for_inference()
    model.config = model.config.replace(grid=Grid(range_m=(-51.2, -25.6, -3, 51.2, 25.6, 1)))
    return model


@pytest.fixture(scope="module")
def agents(model, split):
    data = Dataset(split, DatasetSettings())
    frame = data.read(data.keys[0], seed_of(0)).frame
    pillars = make_pillars(frame.agents, model.config.grid, model.config.max_points)
    return sense(model, frame, pillars, model.config.grid.range_m)


def capacity(snr):
    """Bits a symbol of one sender that has the band to itself and pours its power like water."""
    floors = np.sort(1 / snr)
    levels = (1 + floors.cumsum()) / np.arange(1, len(floors) + 1)
    return np.log2(levels[levels > floors][-1] / floors).clip(0).sum()


@pytest.mark.parametrize(
    ("scheme", "inversion"),
    [*((s, "plain") for s in WITH_RADIO), ("refined", "regularised"), ("naive", "regularised")],
)
def test_no_message_beats_the_capacity_and_no_frame_the_deadline(agents, scheme, inversion):
    rng, messages = np.random.default_rng(0), 0
    for seed, power_dbm in enumerate(np.linspace(-40, 30, 29)):
        channel = [Rician, Rayleigh, Tdl, Awgn][seed % 4](
            helper_loss_db=rng.choice([0, 0, 15], 2).tolist(),
            coherence_symbols=rng.choice([14, 128, 128]),
        )
        deadline_ms = rng.choice([0, rng.uniform(0, 0.3), rng.uniform(0, 3), 3, 10])
        link = {"deadline_ms": deadline_ms, "inversion": inversion}
        radio = make_radio(scheme, power_dbm, channel, FAST, **link)
        medium, power_mw = make_medium(radio, 3, seed), 10 ** (power_dbm / 10)
        radio.protocol.exchange(agents, medium)
        ledger = medium.ledger
        assert ledger.total_ms <= deadline_ms
        symbols = sum(sent.symbols * sent.repeats for sent in ledger.transmissions)
        assert symbols == pytest.approx(round(symbols)) == ledger.total_ms * 120
        gains = channel.draw(seed_of(seed), Site(np.zeros((3, 3))), 256).gains
        snr = power_mw * np.abs(gains) ** 2 / channel.noise_mw()
        for sent in ledger.transmissions:
            assert (sent.energy <= power_mw * sent.symbols * (1 + 1e-6)).all()
            here = snr[sent.interval]
            for k in np.flatnonzero(sent.bits):
                links = sent.listeners if k == 0 else [k]
                assert sent.bits[k] <= sent.symbols * min(capacity(here[link]) for link in links)
                messages += 1
            # Two helpers together carry no more than one with both powers and the better gains.
            assert sent.bits[1:].sum() <= sent.symbols * capacity(2 * here[1:].max(axis=0)) + 1e-6
    assert messages > 30


@pytest.mark.parametrize("scheme", ["refined", "naive"])
@pytest.mark.parametrize("control", ["nominal", "variance", "peak"])
def test_the_ledgers_energy_is_that_of_the_symbols(scheme, control):
    voxels = make_voxels(width=7)
    closed, plain = (
        run_scheme(
            voxels,
            make_radio(scheme, 0, link=FAST, power_control=control, symbol_level=level),
            mu=0.5,
        )[1].ledger
        for level in (False, True)
    )
    data = [[t.energy for t in each.transmissions if t.phase == "data"] for each in (closed, plain)]
    assert np.sum(data[0]) > 0 and np.array(data[0]) == pytest.approx(np.array(data[1]), rel=1e-9)
    assert closed.energy_mj == pytest.approx(plain.energy_mj, rel=1e-9)


@pytest.mark.parametrize("scheme", [s for s in WITH_RADIO if BUILT_IN[s].sends == "features"])
def test_what_was_not_delivered_cannot_change_the_boxes(model, agents, scheme):
    radio = make_radio(scheme, 0, Rician(helper_loss_db=(0, 50)), FAST, deadline_ms=0.8)

    def boxes(rows):
        values = agents.voxels.values.clone()
        values[rows] = values[rows].flip(1)
        changed = replace(agents, voxels=replace(agents.voxels, values=values))
        return perceive(model, changed, radio, make_medium(radio, 3)).detections.boxes

    voxels, exchange = agents.voxels, radio.protocol.exchange(agents, make_medium(radio, 3))
    delivered = (voxels.agent == 1) & np.isin(voxels.cell, exchange.cells_sent)
    if exchange.sent:
        delivered &= np.isin(voxels.cell, exchange.sent.cell)
    withheld = (voxels.agent > 0) & ~delivered
    assert exchange.left_out == (2,) and (voxels.score[withheld] > 0.9).any()
    as_sensed = boxes(np.zeros_like(withheld))
    assert np.array_equal(boxes(withheld), as_sensed)
    assert np.array_equal(boxes(delivered), as_sensed) == (scheme == "feedback_only")


@pytest.mark.parametrize("scheme", ["late", "early"])
def test_a_helper_that_is_not_heard_could_have_seen_anything(model, agents, scheme):
    radio, views = make_radio(scheme, 0, Rician(helper_loss_db=(0, 70)), FAST), agents.views

    def boxes(k):
        points = views.pillars.points.copy()
        points[np.repeat(views.pillars.agent, views.pillars.count) == k, 2] -= 0.4
        changed = replace(
            views,
            pillars=replace(views.pillars, points=points),
            boxes=lambda j: views.boxes(j).take(slice(None, None, 1 + (j == k))),
        )
        seen = perceive(model, replace(agents, views=changed), radio, make_medium(radio, 3))
        return seen.detections.boxes

    assert np.array_equal(boxes(2), boxes(-1)) and not np.array_equal(boxes(1), boxes(-1))


@pytest.mark.parametrize("scheme", WITH_RADIO)
def test_a_dead_link_leaves_the_ego_exactly_as_if_alone(model, agents, scheme):
    dead, alone = (
        perceive(model, agents, radio, make_medium(radio, 3))
        for radio in (make_radio(name, -60, link=FAST) for name in (scheme, "ego_only"))
    )
    assert dead.report.left_out == (1, 2)
    assert dead.detections.boxes == pytest.approx(alone.detections.boxes, abs=1e-9)


def test_pilot_noise_becomes_an_inversion_error_that_repeats_buy_back():
    """Without fading, a sender's error is 1 / (pilot SNR x repeats), beside the noise."""
    voxels = make_voxels(agents=2, cells=6000, share=1.1)
    voxels, pilot_snr = replace(voxels, values=voxels.values.sign()), 10 ** (3.5) / 26
    pilots_ms = []
    for repeats in (1, 4):
        radio = make_radio("vanilla", 10, Awgn(), FAST, pilot_repeats=repeats)
        exchange, medium = run_scheme(voxels, radio)
        expected = 1 / (pilot_snr * repeats) + (1 / exchange.grant.snr).mean()
        assert (1 / exchange.measured_snr).mean() == pytest.approx(expected, rel=0.08)
        assert (1 / exchange.received.feature_snr).mean() == pytest.approx(expected, rel=0.01)
        pilots_ms.append(medium.ledger.time_ms("pilots"))
    assert pilots_ms[1] > 3.5 * pilots_ms[0]


@pytest.mark.parametrize("symbol_level", [False, True])
@pytest.mark.parametrize("repeats", [2, 8])
def test_regularised_inversion_leaves_the_least_square_error(repeats, symbol_level):
    """On Rayleigh fading that is x exp(x) E1(x), where x is 1 / (pilot SNR x repeats)."""
    voxels = make_voxels(agents=2, cells=6000, share=1.1)
    voxels, x = replace(voxels, values=voxels.values.sign()), 26 / 10**1.5 / repeats
    link = {"pilot_repeats": repeats, "symbol_level": symbol_level, "inversion": "regularised"}
    channel = Rayleigh(coherence_symbols=8)  # many draws, and control beside them
    radio = make_radio("vanilla", -10, channel, FAST, control_rate_mbps=12, **link)
    exchange, _ = run_scheme(voxels, radio)
    error = (1 / exchange.measured_snr - 1 / exchange.grant.snr).mean()
    assert error == pytest.approx(x * np.exp(x) * exp1(x), rel=0.04)


@pytest.mark.parametrize(
    ("scheme", "channel", "link", "acts"),
    [
        ("refined", Rician(), {}, True),
        ("naive", Tdl(), {}, True),
        ("refined", Rician(), {"channel_knowledge": "perfect"}, False),
        ("refined", Rician(antennas=2), {}, False),
        ("digital_sparse", Rician(), {}, False),
    ],
)
def test_the_kind_of_inversion_is_called_ignored_where_it_changes_nothing(
    scheme, channel, link, acts
):
    radios = [
        make_radio(scheme, 0, channel, FAST, inversion=inversion, **link)
        for inversion in ("plain", "regularised")
    ]
    plain, regularised = (run_scheme(make_voxels(), radio)[0].received.total for radio in radios)
    assert len(plain)
    assert torch.equal(plain, regularised) != acts
    assert radios[1].ignores("link.inversion", scored=False) != acts


def test_with_perfect_knowledge_the_measured_snr_is_the_planned_one():
    exchange, _ = run_scheme(make_voxels(width=64), make_radio("greedy", 0))
    assert np.median(exchange.measured_snr / exchange.grant.snr) == pytest.approx(1, abs=0.05)
    skewed, _ = run_scheme(make_voxels(), make_radio("greedy", 30, Rician(phase_error_deg=20)))
    assert np.median(skewed.measured_snr) < 0.01 * np.median(skewed.grant.snr)


def test_digital_sparse_takes_fewer_bits_on_a_worse_link_unless_told():
    def levels(power_dbm, **link):
        radio = make_radio("digital_sparse", power_dbm, link=FAST, deadline_ms=1, **link)
        received = run_scheme(make_voxels(agents=2, cells=900, scored=True), radio)[0].received
        return len(torch.unique(received.total.round(decimals=6)))

    assert [levels(20), levels(-10), levels(-10, bits=3)] == [16, 2, 8]
