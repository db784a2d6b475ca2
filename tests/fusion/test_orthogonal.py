"""On a weak link and short of time, each sender of a voxel gets a subcarrier of its own."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from airfusion_perception.features.pooling import Pooling
from airfusion_perception.features.received import ReceivedFeatures
from airfusion_perception.protocol.policy import Policy
from airfusion_perception.protocol.variants.orthogonal import Orthogonal
from airfusion_perception.radio.channels.flat import Rician
from tests.fusion import codec
from tests.support import FAST, make_radio, make_voxels, run_scheme


def street(seed=0):
    """Four helpers, which share about a fifth of their best voxels."""
    voxels = make_voxels(5, cells=1200, share=0.12, width=10, seed=seed, scored=True)
    return replace(voxels, cell=25 * voxels.cell)


def weak(scheme="refined", deadline_ms=1, **link):
    return make_radio(scheme, -10, link=FAST, deadline_ms=deadline_ms, **link)


@pytest.mark.parametrize("scheme", ["refined", "vanilla"])
def test_the_ego_gets_the_sum_with_the_noise_of_each_subcarrier(scheme, monkeypatch):
    monkeypatch.setattr(Policy, "prefers", lambda *_: False)
    errors = {1: [], 2: []}
    for seed in range(20):
        exchange, _ = run_scheme(street(seed), weak(scheme, channel_knowledge="perfect"), seed=seed)
        got, grant, sent = exchange.received, exchange.grant, exchange.sent
        exact = ReceivedFeatures.exactly(got.own, sent, got.pooling, got.agents)
        assert (grant.sparsity.sum(axis=0) == 1).all()
        assert len(set(zip(grant.block, grant.subcarrier, strict=True))) == len(sent.cell)
        assert np.array_equal(got.cell, exact.cell) and np.array_equal(got.count, exact.count)
        assert np.array_equal(exchange.cells_sent, got.cell)
        assert len(exchange.block_errors(24)) == len(grant.snr)
        for senders, found in errors.items():
            here = got.count == senders
            error = (got.total - exact.total).numpy()[here]
            assert got.feature_snr[here] == pytest.approx(grant.snr[0] / senders)
            found.append(error * np.sqrt(grant.snr[0]))
    for senders, found in errors.items():
        assert np.concatenate(found).var() == pytest.approx(senders, rel=0.1)


def test_cells_that_come_twice_are_joined_by_the_pooling():
    values, snr = torch.tensor([[1.0, 5], [3, 2], [7, 7]]), np.array([2, 2, np.inf])
    own, cell = make_voxels(width=2).none(), np.array([4, 4, 9])
    for name, first in (("max", [3, 5]), ("count_mean", [4, 7])):
        twice = ReceivedFeatures(own, cell, values, np.ones(3, int), snr, Pooling(name), 3)
        got = twice.with_cells_joined()
        assert (got.cell.tolist(), got.count.tolist()) == ([4, 9], [2, 1])
        assert (got.total.tolist(), got.feature_snr.tolist()) == ([first, [7, 7]], [1, np.inf])


def test_the_air_still_adds_where_there_is_time_or_the_grant_is_cheap():
    for radio in (weak(deadline_ms=10), weak().replace(power_dbm=20)):
        never = radio.replace(link=radio.link.replace(senders_apart=False))
        ours, theirs = (run_scheme(street(), each)[0] for each in (radio, never))
        assert ours.grant.sparsity.sum(axis=0).max() > 1
        assert torch.equal(ours.received.total, theirs.received.total)


def test_spare_time_raises_the_snr_and_helpers_still_find_their_subcarriers(monkeypatch):
    voxels = make_voxels(5, cells=80, share=1.1, width=10, scored=True)
    voxels = voxels.take((voxels.agent == 1 + voxels.cell % 4) & (voxels.score > 0.3))
    monkeypatch.setattr(Policy, "prefers", lambda *_: False)
    spread, medium = run_scheme(voxels, weak(deadline_ms=0.5))
    monkeypatch.setattr(Orthogonal, "_spread", lambda _, blocks: blocks)
    dense, _ = run_scheme(voxels, weak(deadline_ms=0.5))
    grant = spread.grant
    assert len(spread.sent.cell) == len(dense.sent.cell) == len(voxels.cell)
    assert len(grant.snr) > len(dense.grant.snr) and grant.snr.min() > 1.2 * dense.grant.snr.max()
    assert medium.ledger.total_ms <= 0.5

    bits, places = codec.Bits(short=True), np.sum(grant.block == 0)
    codec.write_grant(bits, grant, 26, True, False, np.arange(len(grant.snr)) == 0)
    for k in range(1, 5):
        found = codec.read_grant(bits, k, 5, 26, places, True, False, grant.interval, True)
        block, subcarrier, _ = np.array(found).T
        assert block.tolist() == grant.block[grant.sparsity[k]].tolist()
        assert subcarrier.tolist() == grant.subcarrier[grant.sparsity[k]].tolist()


def test_the_digital_rival_is_granted_its_subcarriers_once_for_list_and_payload():
    bits = [
        sum(
            run_scheme(street(i), weak("digital_sparse", keep_assignment=keep), seed=i)[
                1
            ].ledger.bits("grant")
            for i in range(8)
        )
        for keep in (True, False)
    ]
    assert 0 < bits[0] < 0.75 * bits[1]


def test_a_fuller_packet_brings_more_voxels():
    lean, full = (
        len(run_scheme(street(), weak("digital_sparse", 0.5, packet_fill=fill))[0].sent.cell)
        for fill in (0.75, 1)
    )
    assert full > lean > 0


@pytest.mark.parametrize(
    ("scheme", "channel", "link"),
    [
        ("lattice", Rician(), {}),
        ("greedy", Rician(antennas=2), {}),
        ("refined", Rician(coherence_symbols=30), {"pooling": "max"}),
        ("refined", Rician(), {"symbol_level": True, "ego_transmits": True}),
        ("refined", Rician(), {"airtime_budget_ms": 0.2, "power_control": "peak"}),
    ],
)
def test_every_kind_of_link_keeps_its_limits_with_senders_apart(scheme, channel, link):
    parted = 0
    for seed, deadline_ms in enumerate(np.linspace(0.4, 2, 9)):
        radio = make_radio(scheme, -10, channel, FAST, deadline_ms=deadline_ms, **link)
        voxels = street(seed)
        exchange, medium = run_scheme(replace(voxels, values=voxels.values.abs()), radio, seed=seed)
        got, ledger = exchange.received, medium.ledger
        assert ledger.total_ms <= deadline_ms and ledger.airtime_ms <= link.get(
            "airtime_budget_ms", 2
        )
        assert all(
            (sent.energy <= 0.1 * sent.symbols * 1.000001).all() for sent in ledger.transmissions
        )
        if exchange.grant:
            assert got.total.isfinite().all() and got.count.sum() == len(exchange.sent.cell)
            parted += len(exchange.grant.block) > len(got.cell)
    assert parted > 2
