"""What the shipped weights promise, on the demo and on real frames."""

import pytest

from airfusion_perception.evaluation.inference.evaluator import Evaluator
from airfusion_perception.evaluation.metrics.tally import Tally, make_record
from airfusion_perception.runs.config import Invocation
from airfusion_perception.runs.models import Checkpoint
from airfusion_perception.runs.resources import open_dataset
from airfusion_perception.runs.schema import Eval

WEAK_HELPER = "power_dbm=-5 channel.helper_loss_db=[40]"
RADIOS = ("channel=v2v power_dbm=23", "channel=tdl power_dbm=23")
CASES = (
    "",
    "link.deadline_ms=1",
    *(f"scheme={name}" for name in ("perfect", "ego_only", "late", "feedback_only")),
    *(f"power_dbm={power}" for power in (-5, -10, -23, -40)),
    *(radio + scheme for radio in RADIOS for scheme in ("", " scheme=feedback_only")),
    WEAK_HELPER,
)


def one_pass(common, cases):
    """The metrics of each case. As in a sweep, every frame is read and encoded once."""
    runs = [Invocation("eval", (*common, *case.split())).settings(Eval) for case in cases]
    model = Checkpoint.open(runs[0]).for_inference(runs[0]).model
    evaluator = Evaluator(model, open_dataset(runs[0].dataset))
    points, tallies = [run.point() for run in runs], {case: Tally() for case in cases}
    for loaded in evaluator.stream(evaluator.dataset.keys, points, workers=1):
        for tally, result in zip(tallies.values(), evaluator.run(loaded, points), strict=True):
            tally.add(make_record(result))
    return {case: tally.metrics() for case, tally in tallies.items()}


@pytest.fixture(scope="module", params=["demo", "real"])
def data(request):
    if request.param == "demo":
        return ()
    root = request.getfixturevalue("real_scene")
    return "dataset=opv2v", f"dataset.root={root}", "dataset.ego=each"


@pytest.fixture(scope="module")
def scores(data):
    return one_pass(data, CASES)


def ap(metrics):
    return metrics["ap"]["0.7"]


def test_the_defaults_match_perfect_fusion_in_3_ms(scores):
    default, weak = scores[""], scores["power_dbm=-10"]
    assert ap(default) >= max(0.92, ap(scores["scheme=perfect"]) - 0.02)
    assert default["total_ms"] <= 3
    assert weak["total_max_ms"] <= 10


def test_a_weak_link_costs_little(scores):
    assert ap(scores["power_dbm=-10"]) >= ap(scores[""]) - 0.03


def test_the_defaults_match_the_papers_design(data, scores):
    (paper,) = one_pass(data, ["checkpoint=paper link=paper scheme=greedy"]).values()
    assert ap(scores[""]) >= ap(paper) - 0.02


def test_a_millisecond_is_enough(scores):
    hurried = scores["link.deadline_ms=1"]
    assert ap(hurried) >= 0.95 and hurried["total_max_ms"] <= 1
    assert scores[""]["ap_opv2v"]["0.7"] >= 0.93


def test_the_air_does_the_work(scores):
    alone = ap(scores["scheme=ego_only"])
    assert ap(scores["scheme=feedback_only"]) - alone < 0.5 * (ap(scores[""]) - alone)


def test_a_millisecond_is_enough_on_the_culver_frames(real_files):
    root = next(real_files.rglob("culver/test"), None) or pytest.skip("no Culver frames")
    common = "dataset=opv2v", f"dataset.root={root}", "link.deadline_ms=1", "precision=fp32"
    cases = "", "scheme=feedback_only", "scheme=ego_only"
    fused, lists, alone = map(ap, one_pass(common, cases).values())
    assert fused >= 0.94 and lists - alone < 0.5 * (fused - alone)


def test_a_bad_link_is_no_worse_than_none(scores):
    alone = ap(scores["scheme=ego_only"])
    assert ap(scores["power_dbm=-23"]) >= alone - 0.02
    assert ap(scores["power_dbm=-40"]) == alone


@pytest.mark.parametrize("radio", RADIOS)
def test_real_radios(scores, radio):
    assert ap(scores[radio]) >= max(0.94, ap(scores[f"{radio} scheme=feedback_only"]) + 0.01)


def test_a_weak_helper_is_left_out_and_costs_only_what_it_sees(scores):
    weak = scores[WEAK_HELPER]
    assert weak["helpers_left_out"] == 1
    assert weak["snr_db"] > scores["power_dbm=-5"]["snr_db"] - 5  # and not 40 dB less
    assert ap(weak) > ap(scores["scheme=ego_only"]) + 0.1


def test_admission_is_strict_enough_for_a_helper_that_can_just_be_heard():
    cases = ("", "link.admission_snr_db=-13")
    default, lenient = one_pass(("power_dbm=-5", "channel.helper_loss_db=[15]"), cases).values()
    assert ap(default) > max(0.92, ap(lenient)) and default["total_ms"] < lenient["total_ms"]


def test_late_fusion_is_a_strong_rival(scores):
    assert ap(scores["scheme=late"]) >= 0.92 and scores["scheme=late"]["total_ms"] < 0.2
