"""In the shortest frames the pairing goes ahead of the lists."""

from dataclasses import replace

import numpy as np
import pytest

from airfusion_perception.features.received import ReceivedFeatures
from airfusion_perception.radio.channels.flat import Rician
from airfusion_perception.radio.medium import carrier_of
from tests.fusion import codec
from tests.fusion.test_orthogonal import street, weak
from tests.fusion.test_planned import both_ways
from tests.support import FAST, make_medium, make_radio, run_scheme


def phases(medium):
    sent = [t.phase for t in medium.ledger.transmissions]
    return [phase for before, phase in zip([None, *sent], sent, strict=False) if phase != before]


@pytest.mark.parametrize("scheme", ["refined", "optimal", "vanilla"])
def test_each_helper_finds_its_places_from_the_pairing_and_its_own_list(scheme):
    exchange, medium = run_scheme(street(), weak(scheme, 0.35))
    sent, grant, ledger = exchange.sent, exchange.grant, medium.ledger
    granted = ["grant"] * (scheme != "vanilla")
    assert phases(medium) == ["pilots", *granted, "feedback", "data"] and len(sent.senders()) == 4
    pairing_bits = (codec.multinomial([6, 6, 6, 6, 2]) - 1).bit_length() * (scheme != "vanilla")
    assert ledger.bits("grant") == pytest.approx(pairing_bits)

    lists, taken = codec.Bits(short=True), set()
    for k in sent.senders():
        codec.write_shortest_list(lists, sent.cell[sent.agent == k])
        lists.write_level(1.0)
        block, subcarrier = grant.block[grant.sparsity[k]], grant.subcarrier[grant.sparsity[k]]
        place, expected = np.divmod(np.arange(len(block)), len(grant.snr))
        own = np.unique(subcarrier)
        assert np.array_equal(block, expected) and np.array_equal(subcarrier, own[place])
        assert len(own) <= 6 and taken.isdisjoint(own)
        taken |= set(own)
    assert ledger.bits("feedback") == pytest.approx(len(lists.text))


def test_the_features_arrive_with_the_noise_that_was_granted():
    errors = []
    for seed in range(20):
        radio = weak(deadline_ms=0.4, channel_knowledge="perfect")
        exchange, _ = run_scheme(street(seed), radio, seed=seed)
        got = exchange.received
        exact = ReceivedFeatures.exactly(got.own, exchange.sent, got.pooling, got.agents)
        errors.append((got.total - exact.total).numpy() * np.sqrt(got.feature_snr)[:, None])
    assert np.concatenate(errors).var() == pytest.approx(1, rel=0.05)


@pytest.mark.parametrize("symbol_level", [False, True])
def test_each_sender_spends_its_whole_power(symbol_level):
    for seed in range(5):
        radio = weak(deadline_ms=0.2, symbol_level=symbol_level)
        exchange, medium = run_scheme(street(seed), radio, seed=seed)
        data, grant = medium.ledger.transmissions[-1], exchange.grant
        assert len(grant.snr) == 1 and len(set(exchange.received.feature_snr)) > 2
        share = data.energy[exchange.sent.senders()] / (0.1 * data.symbols)
        assert (share > 10**-0.025).all() and (share < 1.000001).all()  # a load is rounded up


def test_a_training_plan_has_each_senders_snr_too():
    batch = [replace(v, values=v.values.float(), score=None) for v in map(street, range(3))]
    for ours, theirs in both_ways(batch, weak("vanilla", 0.2, channel_knowledge="perfect")):
        assert np.array_equal(ours.cell, theirs.cell) and len(set(theirs.feature_snr)) > 2
        assert ours.feature_snr == pytest.approx(theirs.feature_snr, rel=0.06)


def test_an_assignment_does_not_shut_out_a_sender_that_it_does_not_name():
    medium = carrier_of(make_medium(weak(deadline_ms=0.5), 3, 0, scored=True))
    medium.send_pilots([1, 2])
    rates = medium.assign(np.ones(6, int), np.arange(6))
    assert rates[1] > 0 == rates[2]
    assert medium.send("data", np.array([0, 0, 50])).tolist() == [0, 0, 50]


def test_no_frame_passes_its_deadline_or_power():
    for seed, deadline_ms in enumerate(np.linspace(0, 0.8, 60)):
        power_dbm = -8 - seed % 9
        radio = make_radio("refined", power_dbm, link=FAST, deadline_ms=deadline_ms)
        exchange, medium = run_scheme(street(seed), radio, seed=seed)
        assert medium.ledger.total_ms <= deadline_ms and exchange.received.total.isfinite().all()
        for sent in medium.ledger.transmissions:
            assert (sent.energy <= 10 ** (power_dbm / 10) * sent.symbols * 1.000001).all()


def test_with_a_weak_helper_the_ego_waits_for_the_lists_and_leaves_it_out():
    channel = Rician(helper_loss_db=(0, 0, 0, 15))
    exchange, medium = run_scheme(
        street(), make_radio("refined", -10, channel, FAST, deadline_ms=0.7)
    )
    assert exchange.left_out == (4,) and len(exchange.cells_sent)
    assert phases(medium)[-5:] == ["feedback", "grant", "feedback", "grant", "data"]
