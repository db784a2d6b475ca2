"""`wary` selects by priority, which thins out the voxels of each vehicle."""

import pytest

import airfusion_perception as af
from airfusion_perception.model.checkpoint import save_checkpoint
from airfusion_perception.runs.models import open_checkpoint


@pytest.fixture(scope="module")
def models(tmp_path_factory):
    by_score, path = open_checkpoint("wary"), tmp_path_factory.mktemp("wary") / "all.safetensors"
    by_score.config = by_score.config.replace(selects_by_priority=False)
    save_checkpoint(path, by_score, {})
    return af.load_model("wary"), af.load_model(path)


def test_fewer_voxels_go_for_the_same_boxes(models, split):
    frame = af.open_dataset("opv2v", root=split)[0]
    few, many = (af.perceive(model, frame) for model in models)
    assert 0 < few.voxels_sent < 0.7 * many.voxels_sent
    assert abs(sum(few.scores > 0.5) - sum(many.scores > 0.5)) <= 2


def test_early_fusion_still_sends_all_points_of_a_vehicle(models, split):
    frame = af.open_dataset("opv2v", root=split)[0]
    first, second = (af.perceive(model, frame, scheme="early").voxels_sent for model in models)
    assert first == second > 0
