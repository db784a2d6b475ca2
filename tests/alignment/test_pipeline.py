"""The corrections from files to boxes, with the shipped model on one simulated street."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from airfusion_perception.evaluation.inference.evaluator import Evaluator
from airfusion_perception.evaluation.inference.sensing import sense
from airfusion_perception.geometry.overlap import iou_matrix
from airfusion_perception.runs.config import Invocation
from airfusion_perception.runs.models import Checkpoint
from airfusion_perception.runs.resources import open_dataset
from airfusion_perception.runs.schema import Eval
from airfusion_perception.simulation.scene import SimulationSettings
from airfusion_perception.simulation.writer import write_split

BOTH = "correct.pose=true correct.delay=true"
WRONG = "dataset.pose_error_m=1.5 dataset.heading_error_deg=2 dataset.fixed_delay_ms=200"


@pytest.fixture(scope="module")
def street(tmp_path_factory):
    folder = tmp_path_factory.mktemp("street")
    agents = {"min_agents": 3, "max_agents": 3, "roadside_share": 0, "rings": (32,)}
    write_split(SimulationSettings(series="tests", scenes=1, frames_per_scene=5, **agents), folder)
    return folder


@pytest.fixture(scope="module")
def settings(street):
    data = ("dataset=opv2v", f"dataset.root={street}", "grid.range_m=[-51.2,-40,-3,51.2,40,1]")
    return lambda words: Invocation("eval", (*data, *words.split())).settings(Eval)


@pytest.fixture(scope="module")
def evaluator(settings):
    own = settings("checkpoint=compact device=cpu")
    return Evaluator(
        Checkpoint.open(own).for_inference(own).model, open_dataset(settings("").dataset)
    )


@pytest.fixture(scope="module")
def run(settings, evaluator):
    """The street's last frame under each variant, after `change` to each agent."""

    def results(*variants, change=lambda agent: agent):
        points = [settings(variant).point() for variant in variants]
        loaded = evaluator.load(evaluator.dataset.keys[-1], points)
        for view, (frame, pillars) in loaded.views.items():
            loaded.views[view] = replace(frame, agents=tuple(map(change, frame.agents))), pillars
        return list(evaluator.run(loaded, points))

    return results


def hits(result):
    return (iou_matrix(result.truth, result.perception.detections.boxes) > 0.7).any(axis=1).sum()


def same_boxes(first, second):
    return np.array_equal(first.perception.detections.boxes, second.perception.detections.boxes)


def query_bits(result):
    return result.perception.report.ledger.bits("query")


def test_every_scheme_gets_back_what_the_errors_took(run):
    schemes, variants = ("refined", "late", "early", "perfect"), ("", WRONG, f"{WRONG} {BOTH}")
    results = iter(run(*(f"scheme={scheme} {v}" for scheme in schemes for v in variants)))
    for scheme, clean, wrong, corrected in zip(schemes, results, results, results, strict=True):
        assert hits(wrong) <= hits(clean) - 3 and hits(corrected) >= hits(clean) - 1, scheme
        assert (query_bits(corrected) > 0) == (scheme != "perfect") and not query_bits(wrong)


def test_no_label_is_used_and_other_points_of_a_sweep_change_nothing(run):
    def unlabelled(agent):
        label = agent.annotation
        empty = replace(label, ids=(), poses=label.poses[:0], sizes=label.sizes[:0])
        return replace(agent, annotation=empty)

    (alone,) = run(f"{WRONG} {BOTH}", change=unlabelled)
    *_, among = run(
        f"{WRONG} {BOTH} power_dbm=-25", f"{WRONG} correct.pose=true", f"{WRONG} {BOTH}"
    )
    assert not len(alone.truth) and same_boxes(alone, among)


def test_the_query_is_cut_to_its_share_of_the_deadline(run):
    whole, cut = run(BOTH, f"{BOTH} link.deadline_ms=0.1")
    assert (query_bits(whole) - 7) % 37 == 0 and 0 < query_bits(cut) < query_bits(whole)
    assert cut.perception.report.ledger.total_ms <= 0.1
    assert cut.perception.report.ledger.time_ms("query") < 0.3 * 0.1


def test_a_helper_out_of_the_querys_reach_cannot_use_it_and_is_left_out(run):
    far_off = f"dataset.pose_error_m=3 {BOTH}"
    near, weak, dead = run(
        far_off, f"{far_off} channel.helper_loss_db=[55]", f"{far_off} link.deadline_ms=0.01"
    )
    assert [r.perception.report.left_out for r in (near, weak, dead)] == [(), (1,), (1, 2)]
    queries = [
        t for t in weak.perception.report.ledger.transmissions if t.bits[0] and t.phase == "query"
    ]
    assert {t.listeners for t in queries} == {(2,)} and not query_bits(dead)


@pytest.mark.parametrize("scheme", ["refined", "late"])
def test_leaving_out_what_the_ego_sees_saves_airtime(run, scheme):
    variants = ("", "correct.query=true correct.seen_cars=drop")
    plain, lean = run(*(f"scheme={scheme} {variant}" for variant in variants))
    bits_or_time = [
        r.perception.report.ledger.bits("data") or r.perception.report.airtime_ms
        for r in (plain, lean)
    ]
    assert bits_or_time[1] < 0.8 * bits_or_time[0] and hits(lean) >= hits(plain) - 1


def test_sending_it_last_changes_nothing_with_time_to_spare_and_helps_without(run):
    ideal = "scheme=digital_sparse link.bits=4 link.control_rate_mbps=1000"
    tight = f"{ideal} link.airtime_budget_ms=0.03"
    plain, queried, short, ordered = run(ideal, f"{ideal} {BOTH}", tight, f"{tight} {BOTH}")
    assert same_boxes(plain, queried) and hits(ordered) > hits(short)


def test_a_slow_link_is_scored_against_cars_that_have_moved_on(run):
    slow = "scheme=digital_sparse link.bits=8 power_dbm=-22 link.deadline_ms=300"
    captured, delivered, fast = run(slow, f"{slow} score_at=delivery", "score_at=delivery")
    seconds = delivered.perception.report.ledger.total_ms / 1000
    speeds = np.linalg.norm(delivered.truth[:, :2] - captured.truth[:, :2], axis=1) / seconds
    assert seconds > 0.1 and 3 < speeds.max() <= 14.5  # as fast as the simulator's cars drive
    assert same_boxes(captured, delivered) and hits(delivered) < hits(captured) <= hits(fast) + 1


@torch.inference_mode()
def test_the_quick_detection_finds_what_the_whole_map_shows(settings, evaluator):
    loaded = evaluator.load(evaluator.dataset.keys[0], [settings("").point()])
    ((frame, pillars),) = loaded.views.values()
    agents = sense(evaluator.model, frame, pillars, pillars.grid.range_m)
    own = agents.voxels.take(agents.voxels.agent == 0)
    whole, quick = agents.views.boxes(0), evaluator.model.find_quickly(own)
    sure = whole.boxes[whole.scores > 0.6]
    assert len(sure) > 8 and iou_matrix(sure, quick.boxes).max(axis=1).min() > 0.85


def test_the_noisy_setting_is_v2xsets(settings):
    errors = settings("experiment=noisy").point().errors.model_dump(exclude_defaults=True)
    sizes = dict.fromkeys(("pose_error_m", "height_error_m", "heading_error_deg"), 0.2)
    assert errors == sizes | {"fixed_delay_ms": 100}


def test_a_setting_that_cannot_act_gets_a_warning(street, evaluate):
    quick = ("frames=1", "dataset.max_agents=2")
    (warning,) = evaluate(street, *quick, "correct.usual_error_m=1")["warnings"]
    assert "correct.usual_error_m" in warning and "correct.pose" in warning
