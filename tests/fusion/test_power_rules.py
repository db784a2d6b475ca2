"""The power rules: against a convex solver, and within each protocol."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

import airfusion_perception as af
from airfusion_perception.features.received import ReceivedFeatures
from airfusion_perception.protocol.power_rules import Inversion, Mmse, Truncated
from airfusion_perception.radio.channels.flat import rice
from tests.fusion.test_orthogonal import street
from tests.support import FAST, make_radio, make_voxels, run_scheme


class Half(af.PowerRule):
    """Inversion with only a `share` of the amplitude that the agreed SNR asks for."""

    share: float = 0.5

    def amplitudes(self, links, snr):
        return self.share * np.sqrt(snr) / links.gain

    def loads(self, links):
        return Inversion().loads(links)


class Greedy(Half):
    share: float = 10


RULES = ["inversion", "truncated", "mmse", Half]
POINTS = {  # the power, the deadline and the channel
    "superposition": (0, 10, af.Rician()),
    "orthogonal": (-15, 3, af.Rician()),
    "pairing_first": (-10, 0.5, af.Rician()),
    "antennas": (-10, 10, af.Rician(antennas=2)),
    "sidelink": (0, 10, af.Sidelink(speed_kmh=0, distance_m=100, shadowing=False)),
}


def play(point, rule, seed=0, **link):
    power_dbm, deadline_ms, channel = POINTS[point]
    link |= {"deadline_ms": deadline_ms, "power_rule": rule}
    radio = make_radio("refined", power_dbm, channel, FAST, **link)
    return run_scheme(street(seed), radio, seed=seed)


def sum_error(exchange):
    got = exchange.received
    exact = ReceivedFeatures.exactly(got.own, exchange.sent, got.pooling, got.agents)
    return (got.total - exact.total).square().mean().item()


def random_blocks(rng, blocks, agents, voxels, power_mw):
    """Blocks with the paper's channel and no pairing."""
    block, sender, _ = np.nonzero(rng.random((blocks, agents, voxels)) < 1 / 3)
    mean = np.full(len(block), 10 ** (25 / 20))
    gain, noise = mean * abs(rice(rng, mean.shape, 3)), np.full(blocks, float(voxels))
    return af.Uplinks(gain, mean, 0 * mean + 1, sender, block, noise, power_mw, agents)


def block_errors(rule, links):
    """The misalignment and the noise of each block [B], and each sender's power [B, K]."""
    snr = rule.snr(links, rule.loads(links))
    amplitude = rule.amplitudes(links, snr[links.block])
    misalignment = links.energy * (links.gain * amplitude / np.sqrt(snr[links.block]) - 1) ** 2
    return links.total(misalignment).sum(axis=1) + links.noise / snr, links.power(amplitude)


@pytest.mark.parametrize("power_dbm", [-30, -20, -10, 0])
@pytest.mark.parametrize("seed", range(3))
def test_mmse_agrees_with_a_general_convex_solver(power_dbm, seed):
    rng = np.random.default_rng(seed)
    links = random_blocks(rng, 1, 3, 8, 10 ** (power_dbm / 10))
    links = replace(links, energy=rng.uniform(0.3, 3, len(links.gain)))

    # The variables are 1 / gamma, and each transmission's weight in the sum.
    def error(v):
        return links.noise[0] * v[0] + np.sum(links.energy * (v[1:] - 1) ** 2)

    def spare_power(v):
        return v[0] - links.power(v[1:] / links.gain)[0] / links.power_mw

    start, budgets = np.zeros(1 + len(links.gain)), {"type": "ineq", "fun": spare_power}
    best = minimize(error, start, method="SLSQP", constraints=budgets, options={"ftol": 1e-11})
    ours, power_mw = block_errors(Mmse(), links)
    assert spare_power(best.x).min() > -1e-7 and power_mw.max() <= links.power_mw * (1 + 1e-5)
    assert ours[0] == pytest.approx(best.fun, rel=1e-4)


@pytest.mark.parametrize(
    ("power_dbm", "mmse_db"), [(-30, 1.0), (-20, -0.3), (-10, -4.5), (0, -11.1)]
)
def test_mmse_has_the_least_error_in_every_block(power_dbm, mmse_db):
    """The mean errors are those of an independent implementation with a line search."""
    links = random_blocks(np.random.default_rng(0), 300, 4, 26, 10 ** (power_dbm / 10))
    mmse, *others = (block_errors(rule, links)[0] for rule in (Mmse(), Inversion(), Truncated()))
    assert (mmse <= np.min(others, axis=0) * (1 + 1e-4)).all()
    assert 10 * np.log10(mmse.mean() / 26) == pytest.approx(mmse_db, abs=0.3)


def test_truncation_silences_the_fades_and_inverts_the_rest():
    links = random_blocks(np.random.default_rng(0), 5, 4, 26, 1.0)
    weight = links.gain * Truncated(cutoff_db=-3).amplitudes(links, 0 * links.gain + 4) / 2
    np.testing.assert_allclose(weight, 20 * np.log10(links.gain / links.mean_gain) > -3)


@pytest.mark.parametrize("rule", [*RULES, Greedy])
@pytest.mark.parametrize("point", POINTS)
def test_every_rule_delivers_within_the_power_budget(point, rule):
    exchange, medium = play(point, rule)
    assert exchange.protocol == point or point in ("antennas", "sidelink")
    assert len(exchange.cells_sent) and exchange.received.total.isfinite().all()
    data = [t for t in medium.ledger.transmissions if t.phase == "data" and t.symbols]
    assert 0 < max(t.energy.max() / t.symbols for t in data) <= medium.power_mw * (1 + 1e-6)


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("point", ["superposition", "orthogonal", "antennas", "sidelink"])
def test_the_planned_snr_is_what_the_rule_achieves(point, rule):
    exchanges = [play(point, rule, seed, channel_knowledge="perfect")[0] for seed in range(3)]
    ratios = np.concatenate([e.measured_snr / e.grant.snr for e in exchanges])
    assert 10 * np.log10(np.median(ratios)) == pytest.approx(0, abs=1)


@pytest.mark.parametrize("point", POINTS)
def test_the_receivers_snr_follows_the_rule(point):
    full, half = (play(point, rule, channel_knowledge="perfect")[0] for rule in ("inversion", Half))
    np.testing.assert_allclose(half.received.feature_snr, full.received.feature_snr / 4, rtol=0.02)
    assert (half.grant.snr < full.grant.snr).all()


@pytest.mark.parametrize("point", ["orthogonal", "pairing_first", "antennas"])
def test_mmse_lowers_the_error_on_a_weak_link(point):
    def error(rule):
        link = {"channel_knowledge": "perfect"}
        return sum(sum_error(play(point, rule, seed, **link)[0]) for seed in range(4))

    assert error("mmse") < error("inversion")


@pytest.mark.parametrize("accounting", ["variance", "peak"])
@pytest.mark.parametrize(
    ("deadline_ms", "protocol"), [(10, "superposition"), (0.15, "pairing_first")]
)
def test_on_a_strong_link_mmse_is_inversion(deadline_ms, protocol, accounting):
    link = {"deadline_ms": deadline_ms, "power_control": accounting}
    mmse, inversion = (
        run_scheme(street(), make_radio("refined", 40, link=FAST, power_rule=rule, **link))[0]
        for rule in ("mmse", "inversion")
    )
    assert mmse.protocol == protocol
    assert sum_error(mmse) == pytest.approx(sum_error(inversion), rel=0.1)
    np.testing.assert_allclose(mmse.grant.snr, inversion.grant.snr, rtol=0.1)
    np.testing.assert_allclose(mmse.received.feature_snr, inversion.received.feature_snr, rtol=0.1)


@pytest.mark.parametrize("point", POINTS)
def test_if_a_rule_silences_everybody_the_ego_gets_no_snr_and_no_noise(point):
    exchange, medium = play(point, "truncated", cutoff_db=100)
    assert not exchange.received.feature_snr.any() and not exchange.grant.snr.any()
    assert not exchange.received.total.any()
    assert not sum(t.energy.sum() for t in medium.ledger.transmissions if t.phase == "data")


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("link", [{}, {"power_control": "peak"}, {"scheme": "naive"}], ids=str)
def test_the_fast_sum_agrees_with_the_definition(rule, link):
    channel, voxels = af.Rician(noise_dbm=-140), make_voxels()
    fast, defined = (
        run_scheme(voxels, make_radio(channel=channel, power_rule=rule, symbol_level=s, **link))[0]
        for s in (False, True)
    )
    torch.testing.assert_close(fast.received.total, defined.received.total, atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    "link", [{"link": "paper"}, {"link": "fast"}, {"symbol_level": True}], ids=str
)
def test_the_layer_takes_a_rule_by_name_class_or_instance(link):
    generator = torch.Generator().manual_seed(0)
    features = torch.randn(3, 8, 6, 10, generator=generator)
    features[0] = 0

    def fused(rule, **settings):
        maps = features.clone().requires_grad_()
        layer = af.AirFusion(60, seed=0, admission=False, power_rule=rule, **link, **settings)
        (result := layer(maps, [3])).sum().backward()
        return result[0].detach(), maps.grad[1:].mean().item()

    for rule, settings, share in [
        ("mmse", {}, 1),
        ("truncated", {"cutoff_db": -100}, 1),
        (Half, {}, 0.5),
        (Half(share=0.25), {}, 0.25),
        (f"{__name__}.Half", {"share": 0.75}, 0.75),
    ]:
        result, slope = fused(rule, **settings)
        torch.testing.assert_close(result, share * features.mean(dim=0), atol=0.01, rtol=0)
        assert slope == pytest.approx(share / 3, rel=0.01)


def broken(**methods):
    return type("Broken", (Half,), methods | {"__module__": __name__})


class Clashing(Inversion):
    threshold: float = 0.5


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ("mse", "link.power_rule=mse is not a choice.*mmse"),
        ("pathlib.Path", "link.power_rule.*subclass of PowerRule"),
        ("no_such_module.Rule", "link.power_rule"),
        (3, "power_rule"),
        (af.PowerRule, "not a complete subclass"),
        (Clashing, "field 'threshold'"),
        (broken(amplitudes=lambda *_: 1.0), r"Broken.amplitudes has to return real numbers"),
        (broken(amplitudes=lambda _, links, snr: 1j * snr), "Broken.amplitudes.*complex"),
        (broken(amplitudes=lambda _, links, snr: -snr), "Broken.amplitudes.*>= 0"),
        (broken(amplitudes=lambda _, links, snr: np.nan * snr), "Broken.amplitudes.*finite"),
        (broken(loads=lambda *_: None), "Broken.loads"),
        (broken(loads=lambda _, links: -Inversion().loads(links)), "Broken.loads.*>= 0"),
        (broken(snr=lambda _, links, loads: loads), "Broken.snr"),
        (broken(snr=lambda _, links, loads: -links.noise), "Broken.snr.*>= 0"),
    ],
)
@pytest.mark.parametrize("point", ["superposition", "pairing_first", "sidelink"])
def test_a_bad_rule_gets_a_clear_error(rule, message, point):
    with pytest.raises(ValueError, match=message):
        play(point, rule)


@pytest.mark.parametrize("result", [None, 1.0, np.ones(3)], ids=["none", "number", "short"])
def test_bad_amplitudes_are_named_before_the_default_loads_use_them(result):
    class Bad(af.PowerRule):
        def amplitudes(self, links, snr):
            return result

    with pytest.raises(ValueError, match=r"Bad\.amplitudes has to return"):
        play("superposition", Bad)
