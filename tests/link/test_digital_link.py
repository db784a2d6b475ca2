"""`DigitalLink`, against closed forms and against `digital_sparse` in the `AirFusion` layer."""

import numpy as np
import pytest
import torch

import airfusion_perception as af


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


def random_maps(*shape, share=0.5, seed=0):
    generator = torch.Generator().manual_seed(seed)
    occupied = torch.rand(shape[0], 1, *shape[2:], generator=generator) < share
    return (0.2 + torch.rand(*shape, generator=generator)) * occupied


def occupied(maps):
    return maps.ne(0).any(dim=1)


@pytest.mark.parametrize("bits", [2, 4, 8, 12])
def test_the_ego_is_exact_and_helpers_are_quantised(bits):
    features = random_maps(6, 16, 8, 12)
    before, link = features.clone(), af.DigitalLink(bits=bits, deadline_ms=None)
    received = link(features, [3, 1, 2])
    assert torch.equal(features, before) and torch.equal(received[[0, 3, 4]], features[[0, 3, 4]])
    assert 1 < len(received[1:3].unique()) <= 2**bits
    assert (received - features).abs().max() < 3 / 2**bits
    for report, helpers in zip(link.reports, ([1, 2], [], [5]), strict=True):
        assert report.ledger.bits("data") == bits * 16 * occupied(features[helpers]).sum()


@pytest.mark.parametrize("link", ["paper", "fast"])
@pytest.mark.parametrize(
    ("scheme", "channel"),
    [("digital_sparse", "rician"), ("digital_sparse", "sidelink"), ("digital", "tdl")],
)
def test_it_sends_what_the_scheme_sends_in_the_layer(scheme, channel, link):
    features, scores = random_maps(3, 64, 30, 40), torch.rand(3, 30, 40)
    positions = [[0, 0, 2], [20, 0, 2], [-30, 4, 2]]
    link = "fast" if channel == "sidelink" else link
    same = {"scheme": scheme, "channel": channel, "link": link, "bits": 6, "deadline_ms": 5}
    separate, fusing = af.DigitalLink(seed=1, **same), af.AirFusion(pooling="max", seed=1, **same)
    received = separate(features, [3], scores, positions)
    fused = fusing(features, [3], positions, scores)
    assert ((received.amax(dim=0) - fused[0]).abs() > 1e-5).sum() < 5  # rounding at a step
    ours, theirs = separate.reports[0], fusing.reports[0]
    assert 0 < ours.ledger.total_ms == theirs.ledger.total_ms <= 5
    assert ours.ledger.energy_mj == theirs.ledger.energy_mj
    assert len(ours.cells_sent) and np.array_equal(ours.cells_sent, theirs.cells_sent)


def test_the_best_cells_meet_the_deadline_and_carry_the_gradient():
    features = random_maps(3, 64, 30, 40, share=1).requires_grad_()
    scores, link = torch.rand(3, 30, 40), af.DigitalLink(deadline_ms=2, seed=0)
    received = link(features, torch.tensor([3]), scores)
    received.sum().backward()
    arrived = occupied(received)
    for k in (1, 2):
        assert 0 < arrived[k].sum() < (scores[k] >= 0.3).sum()
        assert scores[k][arrived[k]].min() >= scores[k][~arrived[k]].max()
    torch.testing.assert_close(features.grad, arrived[:, None].expand_as(features).float())
    assert 1.5 < link.reports[0].ledger.total_ms <= 2


def test_a_dead_link_leaves_the_ego_alone():
    features = random_maps(3, 8, 6, 6)
    link = af.DigitalLink(power_dbm=-100, link="fast")
    received = link(features, [3])
    assert torch.equal(received[0], features[0]) and not received[1:].any()
    assert link.reports[0].left_out == (1, 2)


def test_several_maps_have_their_own_ranges():
    maps = [random_maps(3, 16, 8, 12), 1e3 * random_maps(3, 24, 4, 6).double()]
    link = af.DigitalLink(deadline_ms=None)
    for received, sent, scale in zip(link(maps, [3]), maps, (1, 1e3), strict=True):
        torch.testing.assert_close(received, sent, atol=0.01 * scale, rtol=0)
    assert link.reports[0].ledger.bits("data") == 8 * sum(m[1:].ne(0).sum() for m in maps)
    assert len(link.reports[0].cells_sent) == sum(occupied(m[1:]).any(dim=0).sum() for m in maps)


def test_several_maps_share_one_deadline_by_their_scores():
    maps = [random_maps(2, 64, 40, 40, share=1), random_maps(2, 128, 20, 20, share=1)]
    scores = torch.linspace(1, 0.4, 40).expand(2, 40, 40)
    link = af.DigitalLink(deadline_ms=2, seed=0)
    fine, coarse = (occupied(each)[1].all(dim=0) for each in link(maps, [2], scores))
    assert link.reports[0].ledger.total_ms <= 2
    assert 0 < fine.sum() < 40 and abs(fine.sum() - 2 * coarse.sum()) <= 2
    assert fine[: fine.sum()].all() and coarse[: coarse.sum()].all()


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float64])
def test_signed_features_keep_their_sign_and_type(dtype):
    features = (2 * torch.rand(2, 8, 5, 5) - 1).to(dtype)
    torch.testing.assert_close(af.DigitalLink()(features, [2]), features, atol=0.02, rtol=0)


def test_a_lone_ego_and_empty_helpers_send_nothing():
    features, link = random_maps(3, 4, 5, 5), af.DigitalLink()
    features[2] = 0
    assert torch.equal(link(features, [1, 2], torch.ones(3, 5, 5)), features)
    assert [report.ledger.total_ms for report in link.reports] == [0, 0]


@pytest.mark.parametrize(
    ("settings", "arguments", "message"),
    [
        ({"scheme": "greedy"}, (), "does not receive them separately"),
        ({"scheme": "late"}, (), "sends boxes"),
        ({"bits": 0}, (), "bits=0"),
        ({}, (torch.ones(3, 2, 2, 2), [2]), "record_len"),
        ({}, ([torch.ones(3, 2, 2, 2), torch.ones(2, 2, 2, 2)], [3]), "the same N"),
        ({}, ([], [3]), "the same N"),
        ({}, (torch.ones(2, 2, 2, 2), [2], 3 * torch.ones(2, 2, 2)), "between 0 and 1"),
        ({"channel": "v2v"}, (torch.ones(2, 2, 2, 2), [2]), "positions"),
    ],
)
def test_bad_input_is_named(settings, arguments, message):
    with pytest.raises(ValueError, match=message):
        af.DigitalLink(**settings)(*arguments)
