"""The voxel lists and the grant are encoded and decoded, at the lengths that the ledger holds."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from airfusion_perception.protocol.blocks import Blocks
from airfusion_perception.protocol.timing.base import Timing
from airfusion_perception.radio import control
from airfusion_perception.radio.links.shannon.messages import ShannonMessages
from tests.fusion import codec
from tests.support import FAST, make_radio, make_voxels, run_scheme


@given(st.sets(st.integers(0, 2**23 - 1) | st.integers(0, 300), min_size=1, max_size=200))
def test_any_list_comes_back_at_its_counted_length(cells):
    bits, cells = codec.Bits(), np.array(sorted(cells))
    codec.write_list(bits, cells)
    assert len(bits.text) == control.ListCode().bits(cells)
    assert codec.read_list(bits).tolist() == cells.tolist() and bits.at == len(bits.text)


@given(st.sets(st.integers(0, 2**17) | st.integers(0, 300), min_size=1, max_size=200))
def test_a_list_that_may_be_short_comes_back_at_its_counted_length(cells):
    bits, cells = codec.Bits(), np.array(sorted(cells))
    codec.write_shortest_list(bits, cells)
    assert len(bits.text) == control.ShortListCode().bits(cells)
    assert codec.read_list(bits).tolist() == cells.tolist() and bits.at == len(bits.text)


@pytest.mark.parametrize(
    ("scheme", "link", "bits"),
    [
        ("feedback_only", {}, 1 + 3 + 4 + 9 + 4),
        ("digital_sparse", {"bits": 2}, 21),
        ("digital_sparse", {}, 21 + 2),  # it has to name its depth
        ("digital_sparse", {"short_lists": False}, 24 + 10 * 2 + 1 + 9),
        ("digital_sparse", {"control_rate_mbps": 12}, 54),
    ],
)
def test_two_neighbouring_voxels_take_a_short_list_unless_control_is_the_papers(scheme, link, bits):
    voxels = make_voxels(2, cells=2000, share=1.1)
    voxels = voxels.take(np.isin(voxels.cell, [1000, 1001]))
    _, medium = run_scheme(voxels, make_radio(scheme, link=FAST, **link))
    assert medium.ledger.bits("feedback") == pytest.approx(bits)


@given(st.dictionaries(st.integers(1, 2**70 - 1), st.integers(1, 300), min_size=1), st.booleans())
def test_any_table_of_subsets_comes_back_at_its_counted_length(table, short):
    codes, sizes = zip(*sorted(table.items()), strict=True)
    patterns = np.array([[code >> k & 1 for k in range(70)] for code in codes], bool)
    bits, code = codec.Bits(short), control.ShortGrantCode() if short else control.GrantCode()
    codec.write_table(bits, codes, sizes, 70)
    assert tuple(codec.read_table(bits, 70)) == (codes, sizes)
    ranks = sum((codec.multinomial(own) - 1).bit_length() for own in (patterns.T * sizes).tolist())
    assert len(bits.text) + ranks == code.subset_bits(patterns, np.array(sizes))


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


@pytest.mark.parametrize("cut", ["raster", "dealt", "repeated", "padded"])
@pytest.mark.parametrize("scheme", ["refined", "vanilla"])
def test_each_helper_finds_its_subcarriers_from_the_bits_in_the_ledger(
    scheme, cut, assignments, monkeypatch
):
    dealt, repeated, padded = cut != "raster", cut in ("repeated", "padded"), cut == "padded"
    weak = {"deadline_ms": 100, "padded_blocks": padded} if repeated else {}
    if padded:  # however long they take
        monkeypatch.setattr(Timing, "block_time", lambda _, blocks: blocks.mix[-1])
    radio = make_radio(scheme, -8 if repeated else 0, link=FAST, dealt_blocks=dealt, **weak)
    exchange, medium = run_scheme(make_voxels(cells=1500, share=0.3), radio)
    sent, grant, ledger = exchange.sent, exchange.grant, medium.ledger
    assert len(set(grant.interval)) > 1 and assignments
    interval, opens = None, np.ones(len(grant.snr), bool)
    if repeated:
        sizes = np.unique((grant.sparsity.T << np.arange(4)).sum(axis=1), return_counts=True)[1]
        interval, mixes = grant.interval, codec.repeated_counts(sizes, 24)
        if padded:
            counts = codec.padded_counts(sizes, 24)
            mixes = [counts[0]] * len(counts)
            assert counts[-1] != counts[0]
        opens = np.array([codec.opens_run(mixes, interval, b) for b in range(len(mixes))])
        assert opens.mean() < 0.3

    feedback = codec.Bits(short=repeated)
    for k in sent.senders():
        codec.write_list(feedback, sent.cell[sent.agent == k])
        feedback.write_level(sent.values[sent.agent == k].square().mean())
    for k in sent.senders():
        assert codec.read_list(feedback).tolist() == sent.cell[sent.agent == k].tolist()
        feedback.read_level()
    loads = sum(opens[np.unique(grant.block[sends])].sum() for sends in grant.sparsity)
    assert len(feedback.text) + feedback.level_bits * loads == ledger.bits("feedback")

    bits, options = codec.Bits(short=repeated), (dealt, scheme == "vanilla")
    codec.write_grant(bits, grant, 26, *options, opens)
    assert len(bits.text) + sum(assignments) == ledger.bits("grant")
    assert ledger.control_bits == ledger.bits("feedback") + ledger.bits("grant")
    for k in sent.senders():
        found = codec.read_grant(bits, k, 4, 26, 24, *options, interval, padded)
        block, subcarrier, snr = np.array(found).T
        assert block.tolist() == grant.block[grant.sparsity[k]].tolist()
        assert subcarrier.tolist() == grant.subcarrier[grant.sparsity[k]].tolist()
        assert snr == pytest.approx(grant.snr[block.astype(int)], rel=1e-9)


@given(st.lists(st.integers(1, 2**4 - 1), min_size=1, max_size=300), st.integers(1, 30))
def test_repeated_blocks_hold_each_voxel_once_in_the_fewest_blocks(patterns, block_voxels):
    sparsity = (np.array(patterns) >> np.arange(4)[:, None] & 1).astype(bool)
    blocks = Blocks.cut(sparsity, block_voxels, "repeated")
    places = blocks.place.max() + 1
    assert sorted(blocks.block * places + blocks.place) == list(range(len(patterns)))
    assert len(blocks.mix) == -(-len(patterns) // block_voxels)
    assert (places - 1) * len(blocks.mix) < len(patterns) and places <= block_voxels
    sizes = np.unique(patterns, return_counts=True)[1]
    assert blocks.subset_counts().tolist() == codec.repeated_counts(sizes, block_voxels)
    layout = np.full((len(blocks.mix), block_voxels), -1)
    layout[blocks.block, blocks.place] = blocks.subset
    assert np.array_equal(layout, layout[np.searchsorted(blocks.mix, blocks.mix)])


@given(st.lists(st.integers(1, 2**4 - 1), min_size=1, max_size=300), st.integers(15, 30))
def test_padded_blocks_are_the_fewest_in_which_each_subset_keeps_its_places(patterns, block_voxels):
    sparsity = (np.array(patterns) >> np.arange(4)[:, None] & 1).astype(bool)
    blocks = Blocks.cut(sparsity, block_voxels, "padded")
    sizes = np.unique(patterns, return_counts=True)[1]
    assert blocks.subset_counts().tolist() == codec.padded_counts(sizes, block_voxels)
    layout = np.full((len(blocks.mix), block_voxels), -1)
    layout[blocks.block, blocks.place] = blocks.subset
    assert (layout >= 0).sum() == len(patterns) and not blocks.mix.any()
    assert ((layout[1:] == layout[:-1]) | (layout[1:] < 0)).all()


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
