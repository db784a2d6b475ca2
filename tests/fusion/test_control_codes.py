"""The voxel lists and the grant are encoded and decoded, at the lengths that the ledger holds."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from airfusion_perception.radio import control
from airfusion_perception.radio.shannon_messages import ShannonMessages
from tests.fusion import codec
from tests.support import FAST, make_radio, make_voxels, run_scheme


@given(st.sets(st.integers(0, 2**23 - 1) | st.integers(0, 300), min_size=1, max_size=200))
def test_any_list_comes_back_at_its_counted_length(cells):
    bits, cells = codec.Bits(), np.array(sorted(cells))
    codec.write_list(bits, cells)
    assert len(bits.text) == control.cell_list_bits(cells)
    assert codec.read_list(bits).tolist() == cells.tolist() and bits.at == len(bits.text)


@pytest.fixture
def assignments(monkeypatch):
    """The lengths of the subcarrier assignments, which the ego grants while helpers send."""
    lengths, reassign = [], ShannonMessages._reassign

    def recording(medium, owner, left, *more):
        chosen = reassign(medium, owner, left, *more)
        if chosen is not owner:
            senders = [-1, *np.flatnonzero(left)]
            assert set(chosen[0]) <= set(senders)  # so it is a number with a digit a subcarrier
            lengths.append((len(senders) ** chosen.size - 1).bit_length())
        return chosen

    monkeypatch.setattr(ShannonMessages, "_reassign", recording)
    return lengths


@pytest.mark.parametrize("dealt", [True, False])
@pytest.mark.parametrize("scheme", ["refined", "vanilla"])
def test_each_helper_finds_its_subcarriers_from_the_bits_in_the_ledger(scheme, dealt, assignments):
    radio = make_radio(scheme, 0, link=FAST, dealt_blocks=dealt)
    exchange, medium = run_scheme(make_voxels(cells=1500, share=0.3), radio)
    sent, grant, ledger = exchange.sent, exchange.grant, medium.ledger
    assert len(set(grant.interval)) > 1 and assignments

    feedback = codec.Bits()
    for k in sent.senders():
        codec.write_list(feedback, sent.cell[sent.agent == k])
        feedback.write_level(sent.values[sent.agent == k].square().mean())
    for k in sent.senders():
        assert codec.read_list(feedback).tolist() == sent.cell[sent.agent == k].tolist()
        feedback.read_level()
    loads = sum(len(set(grant.block[sends])) for sends in grant.sparsity)
    assert len(feedback.text) + 16 * loads == ledger.bits("feedback")

    bits, options = codec.Bits(), (dealt, scheme == "vanilla")
    codec.write_grant(bits, grant, 26, *options)
    assert len(bits.text) + sum(assignments) == ledger.bits("grant")
    assert ledger.control_bits == ledger.bits("feedback") + ledger.bits("grant")
    for k in sent.senders():
        block, subcarrier, snr = np.array(codec.read_grant(bits, k, 4, 26, 24, *options)).T
        assert block.tolist() == grant.block[grant.sparsity[k]].tolist()
        assert subcarrier.tolist() == grant.subcarrier[grant.sparsity[k]].tolist()
        assert snr == pytest.approx(grant.snr[block.astype(int)], rel=1e-9)


@pytest.mark.parametrize("scheme", ["naive", "digital"])
def test_the_dense_baselines_pay_for_what_they_are_told(scheme, assignments):
    radio = make_radio(scheme, link=FAST, power_control="nominal", channel_knowledge="perfect")
    exchange, medium = run_scheme(make_voxels(), radio)
    lists, announced = codec.Bits(), codec.Bits()
    for k in exchange.sent.senders():
        codec.write_list(lists, exchange.sent.cell[exchange.sent.agent == k])
    codec.write_list(announced, exchange.cells_sent)
    for snr in exchange.grant.snr if exchange.grant else ():
        announced.write_level(snr)
    assert len(lists.text) == medium.ledger.bits("feedback")
    assert len(announced.text) + sum(assignments) == medium.ledger.bits("grant")


def test_digital_sparse_lists_only_what_it_sends():
    voxels = make_voxels(cells=3000, scored=True)
    exchange, medium = run_scheme(voxels, make_radio("digital_sparse", link=FAST, deadline_ms=0.3))
    voxels_sent = len(exchange.sent.cell)
    assert 100 < voxels_sent < len(voxels.cell) / 4
    assert medium.ledger.bits("feedback") < 12 * voxels_sent
