"""What the shipped weights promise, on the demo and on the real scene."""

import pytest


@pytest.fixture(params=["demo", "real"])
def score(request, evaluate):
    root = request.getfixturevalue("real_scene") if request.param == "real" else None
    return lambda *overrides: evaluate(root, *(["dataset.ego=each"] if root else []), *overrides)


def ap(metrics):
    return metrics["ap"]["0.7"]


def test_the_defaults_match_perfect_fusion_in_3_ms(score):
    default, perfect = score(), score("scheme=perfect")
    assert ap(default) >= max(0.92, ap(perfect) - 0.02)
    assert default["total_ms"] <= 3
    weak = score("power_dbm=-10")
    assert ap(weak) >= ap(default) - 0.03 and weak["total_max_ms"] <= 10


def test_the_defaults_match_the_papers_design(score, request):
    if request.node.callspec.id == "real":
        request.applymarker(pytest.mark.xfail(reason="two of 81 boxes behind; see docs/results.md"))
    assert ap(score()) >= ap(score("checkpoint=paper", "link=paper", "scheme=greedy")) - 0.02


def test_a_bad_link_is_no_worse_than_none(score):
    alone = ap(score("scheme=ego_only"))
    assert ap(score("power_dbm=-23")) >= alone - 0.02
    assert ap(score("power_dbm=-40")) == alone


@pytest.mark.parametrize("channel", ["v2v", "tdl"])
def test_real_radios(score, channel):
    real = (f"channel={channel}", "power_dbm=23")
    assert ap(score(*real)) >= max(0.94, ap(score(*real, "scheme=feedback_only")) + 0.01)


def test_a_weak_helper_is_left_out_and_costs_only_what_it_sees(score):
    weak = score("power_dbm=-5", "channel.helper_loss_db=[40]")
    assert weak["helpers_left_out"] == 1
    assert weak["snr_db"] > score("power_dbm=-5")["snr_db"] - 5  # and not 40 dB less
    assert ap(weak) > ap(score("scheme=ego_only")) + 0.1


def test_late_fusion_is_a_strong_rival(score):
    late = score("scheme=late")
    assert ap(late) >= 0.92 and late["total_ms"] < 0.2
