from dataclasses import replace

import numpy as np
import pytest
import torch

from airfusion_perception.common.seeds import seed_of
from airfusion_perception.features.statistics import FeatureStatistics
from airfusion_perception.fusion.agents import Agents
from airfusion_perception.protocol.planned import plan_frame, run_plans
from airfusion_perception.protocol.policy import Policy
from airfusion_perception.radio.channels.flat import Rician
from airfusion_perception.schemes import BUILT_IN
from tests.support import FAST, PAPER_LINK, make_medium, make_radio, make_voxels

STATISTICS = FeatureStatistics()
STATISTICS.moments[0] = torch.tensor([0.3, 0.7])


def agents_of(voxels):
    return Agents(voxels, tuple(range(1, voxels.agents)), 10**5, "count_mean", STATISTICS)


def plan(voxels, radio, seed):
    blind = replace(voxels, values=torch.full_like(voxels.values, np.nan))
    medium = make_medium(radio, voxels.agents, seed, scored=False)
    return plan_frame(radio.protocol, agents_of(blind), medium)


def both_ways(frames, radio):
    plans = [plan(voxels, radio, seed) for seed, voxels in enumerate(frames)]
    media = [make_medium(radio, v.agents, seed, scored=False) for seed, v in enumerate(frames)]
    scheme, agents = radio.protocol, list(map(agents_of, frames))
    ours = [scheme.deliver(each, each.voxels.none()) for each in agents]
    if all(plans):
        sums = run_plans(scheme, plans, agents, seed_of(0))
        ours = [
            scheme.deliver_sums(a, p.cell, *s) for a, p, s in zip(agents, plans, sums, strict=True)
        ]
    return zip(
        ours,
        (
            radio.protocol.exchange(agents_of(voxels), medium).received
            for voxels, medium in zip(frames, media, strict=True)
        ),
        strict=True,
    )


def frames(width):
    made = make_voxels(4, 900, width), make_voxels(2, 500, width, seed=1)
    return [replace(v, values=v.values.float().requires_grad_()) for v in made]


@pytest.mark.parametrize(
    ("link", "width"),
    [(FAST, 8), (FAST.replace(ego_transmits=True), 7), (FAST.replace(iq=False), 3)],
)
def test_without_noise_the_planned_sum_is_that_of_the_protocol_with_its_errors(link, width):
    channel = Rician(phase_error_deg=20, csi_error_db=-15)
    radio = make_radio("refined", 150, channel, link, power_control="nominal")
    batch = frames(width)
    for voxels, (ours, theirs) in zip(batch, both_ways(batch, radio), strict=True):
        torch.testing.assert_close(ours.total, theirs.total, atol=1e-4, rtol=0)
        assert torch.equal(ours.own.values, theirs.own.values) and ours.agents == theirs.agents
        assert np.array_equal(ours.cell, theirs.cell) and np.array_equal(ours.count, theirs.count)
        weights = torch.rand_like(ours.total)
        torch.testing.assert_close(
            *(
                torch.autograd.grad(got.total, voxels.values, weights, retain_graph=True)
                for got in (ours, theirs)
            )
        )


@pytest.mark.parametrize(
    ("scheme", "link", "loudness"),
    [("greedy", PAPER_LINK, 1), ("vanilla", FAST, 1), ("vanilla", FAST, 9), ("refined", FAST, 3)],
)
def test_the_noise_follows_the_power_of_the_features_as_in_the_protocol(scheme, link, loudness):
    radio = make_radio(scheme, 0, link=link, channel_knowledge="perfect")
    batch = [replace(v, values=loudness * v.values.detach()) for v in frames(16)]
    exact = both_ways(batch, radio.replace(power_dbm=200))
    for (ours, theirs), (clean, _) in zip(both_ways(batch, radio), exact, strict=True):
        apart_db = 10 * np.log10(ours.feature_snr / theirs.feature_snr)
        # Only a pairing that weighs the senders by their power can differ.
        assert abs(apart_db.mean()) < 0.3 if scheme == "refined" else abs(apart_db).max() < 0.03
        noise = (ours.total - clean.total).numpy() / 0.7 * np.sqrt(ours.feature_snr)[:, None]
        assert noise.std() == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("deadline_ms", [0.01, 0.15, 0.25])
def test_with_priorities_a_plan_keeps_the_deadline_with_the_voxels_of_the_protocol(deadline_ms):
    radio = make_radio("refined", 150, link=FAST, deadline_ms=deadline_ms)
    rng = np.random.default_rng(0)
    batch = [replace(v, priority=rng.random(len(v.cell))) for v in frames(8)]
    for voxels, (ours, theirs) in zip(batch, both_ways(batch, radio), strict=True):
        assert (0 < len(ours.cell) < len(set(voxels.cell[voxels.agent > 0]))) == (deadline_ms > 0.1)
        assert np.array_equal(ours.cell, theirs.cell) and ours.agents == theirs.agents
        torch.testing.assert_close(ours.total, theirs.total, atol=1e-4, rtol=0)


def test_repeated_blocks_share_their_snr_as_in_the_protocol():
    radio = make_radio("vanilla", -12, link=FAST, deadline_ms=50, channel_knowledge="perfect")
    batch = [replace(v, values=v.values.detach(), priority=1.0 * v.cell) for v in frames(4)]
    for ours, theirs in both_ways(batch, radio):
        assert len(set(ours.feature_snr)) < len(ours.cell) / 24 / 2
        granted_db = np.floor(40 * np.log10(ours.feature_snr)) / 4
        assert 10 ** (granted_db / 10) == pytest.approx(theirs.feature_snr, rel=0.01)


class Reversed(BUILT_IN["refined"]):
    """A user's subclass, with a pairing and a mapping of its own."""

    def pair(self, sparsity, cost):
        return super().pair(sparsity, cost[:, :, ::-1])

    def before_air(self, signal):
        return replace(signal, rows=signal.rows.clamp(-1, 1))


class Picky(BUILT_IN["refined"]):
    def offer(self, agents):
        rows = super().offer(agents)
        return rows.take(rows.values[:, 0].numpy() > 0)


@pytest.mark.parametrize("scheme", [f"{__name__}.Reversed", "lattice", "naive"])
def test_a_subclass_is_planned_with_its_own_methods(scheme):
    radio = make_radio(scheme, 150, Rician(phase_error_deg=5), FAST, power_control="nominal")
    assert radio.can_plan("count_mean", scored=False)
    for ours, theirs in both_ways(frames(8), radio):
        assert len(ours.cell) > 100 and np.array_equal(ours.count, theirs.count)
        assert ((ours.total - theirs.total).abs() > 1e-4).float().mean() < 1e-3


def test_a_link_that_has_to_see_the_features_gets_no_plan():
    def planned(scheme="refined", pooling="count_mean", scored=False, **link):
        return make_radio(scheme, link=FAST, **link).can_plan(pooling, scored)

    assert planned() and not planned(pooling="max")
    assert planned(deadline_ms=1, scored=True) and not planned(deadline_ms=1)
    assert not planned(f"{__name__}.Picky") and not planned("digital")


def test_a_plan_joins_the_senders_that_it_has_kept_apart(monkeypatch):
    monkeypatch.setattr(Policy, "prefers", lambda *_: False)
    radio = make_radio("vanilla", -10, link=FAST, deadline_ms=1, channel_knowledge="perfect")
    voxels = make_voxels(5, 900, share=0.15, scored=True)
    ((ours, theirs),) = both_ways([replace(voxels, values=voxels.values.float())], radio)
    assert np.array_equal(ours.cell, theirs.cell) and np.array_equal(ours.count, theirs.count)
    assert ours.count.max() > 1 and np.ptp(ours.feature_snr * ours.count) < 1e-4
    assert ours.feature_snr == pytest.approx(theirs.feature_snr, rel=0.07)
