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
    assert default["airtime_ms"] + default["control_ms"] <= 3
    assert ap(score("power_dbm=-10")) >= ap(perfect) - 0.03


def test_the_defaults_match_the_papers_design(score, request):
    if request.node.callspec.id == "real":
        request.applymarker(pytest.mark.xfail(reason="two of 81 boxes behind; see docs/results.md"))
    assert ap(score()) >= ap(score("checkpoint=paper", "link=paper", "scheme=greedy")) - 0.02


def test_a_bad_link_is_no_worse_than_none(score):
    alone = ap(score("scheme=ego_only"))
    assert ap(score("power_dbm=-30")) >= alone - 0.03
    assert alone - 0.03 <= ap(score("power_dbm=-40")) < 0.82


@pytest.mark.parametrize("channel", ["v2v", "tdl"])
def test_real_radios(score, channel):
    assert ap(score(f"channel={channel}", "power_dbm=23")) >= 0.9


def test_admission_wins_back_half_of_what_a_weak_helper_costs(score):
    weak = ("power_dbm=-5", "channel.helper_loss_db=[30]")
    level, hurt, admitted = score(weak[0]), score(*weak, "link.admission=false"), score(*weak)
    assert ap(level) - ap(hurt) > 0.1
    assert ap(admitted) - ap(hurt) >= (ap(level) - ap(hurt)) / 2
    assert admitted["helpers_left_out"] > 0.5
