"""The choice of a protocol, and the rule behind it: more power or more time never costs much."""

import numpy as np
import pytest

from airfusion_perception.protocol.policy import Policy
from airfusion_perception.radio.channels.flat import Rician
from tests.fusion.test_orthogonal import street
from tests.support import FAST, make_radio, run_scheme

STREETS = [street(seed) for seed in range(6)]


def exchanges(power_dbm, deadline_ms, scheme="refined", channel=None, **link):
    radio = make_radio(scheme, power_dbm, channel, FAST, deadline_ms=deadline_ms, **link)
    return [run_scheme(voxels, radio, seed=seed)[0] for seed, voxels in enumerate(STREETS)]


def delivered(*point, **link):
    return np.mean([len(exchange.cells_sent) for exchange in exchanges(*point, **link)])


@pytest.mark.parametrize(
    ("scheme", "channel"),
    [
        ("refined", Rician()),
        ("refined", Rician(helper_loss_db=(0, 6, 3))),
        ("digital_sparse", Rician()),
    ],
)
def test_more_power_and_more_time_deliver_no_less(scheme, channel):
    """Up to the luck of the fading and the rounding to whole blocks: a tenth, and half a block."""
    rng = np.random.default_rng(0)
    for _ in range(25):
        power_dbm, deadline_ms = rng.uniform(-20, 25), np.exp(rng.uniform(np.log(0.1), np.log(2)))
        least = 0.9 * delivered(power_dbm, deadline_ms, scheme, channel) - 12
        assert delivered(power_dbm + rng.uniform(1, 10), deadline_ms, scheme, channel) >= least
        assert delivered(power_dbm, deadline_ms * rng.uniform(1.05, 1.5), scheme, channel) >= least


def test_a_strong_link_delivers_as_much_in_the_shortest_frame_as_a_weak_one():
    voxels = [delivered(power_dbm, 0.12) for power_dbm in (0, 5, 20, 40)]
    assert voxels == sorted(voxels) and voxels[0] > 0


@pytest.mark.parametrize("scheme", ["refined", "digital_sparse"])
def test_a_deadline_just_past_a_coherence_interval_loses_nothing(scheme):
    voxels = np.array([delivered(-17, ms, scheme) for ms in (1.25, 1.3, 1.4, 1.5, 1.6)])
    assert voxels[0] > 0 and (voxels >= 0.95 * np.maximum.accumulate(voxels)).all()


def test_short_of_time_the_ego_refuses_the_weakest_link_and_not_the_longest_list():
    for exchange in exchanges(-15, 1.25, channel=Rician(helper_loss_db=(0, 6, 3))):
        assert len(exchange.cells_sent) and 1 not in exchange.left_out


@pytest.mark.parametrize(
    ("power_dbm", "deadline_ms", "protocol"),
    [(20, 10, "superposition"), (-15, 3, "orthogonal"), (-10, 0.5, "pairing_first")],
)
def test_the_chosen_protocol_delivers_as_much_as_its_rival(
    power_dbm, deadline_ms, protocol, monkeypatch
):
    point = power_dbm, deadline_ms
    assert {exchange.protocol for exchange in exchanges(*point)} == {protocol}
    chosen = delivered(*point)
    monkeypatch.setattr(Policy, "prefers", lambda *_: protocol != "pairing_first")
    assert chosen >= delivered(*point) > 0


def test_senders_apart_false_always_superposes():
    for point in ((-15, 3), (-10, 0.5), (20, 0.2)):
        assert {e.protocol for e in exchanges(*point, senders_apart=False)} == {"superposition"}
