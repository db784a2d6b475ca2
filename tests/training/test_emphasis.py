"""The settings that say what training should care about."""

import numpy as np
import pytest
import torch

from airfusion_perception.geometry.grid import Grid
from airfusion_perception.model.heads.anchor_free import AnchorFreeHead
from airfusion_perception.model.heads.base import Prediction
from airfusion_perception.model.heads.candidates import Targets
from airfusion_perception.model.labels import LossOptions
from airfusion_perception.training.objective import Objective
from airfusion_perception.training.samples import Batch
from tests.training.small import prepare


def head_losses(table, targets, **options):
    head = AnchorFreeHead(1, 1, None)
    head.stride, grid = 1, Grid(range_m=(0, 0, 0, len(table), 1, 1), voxel_m=1)
    prediction = Prediction(torch.tensor([table]).float(), grid, frames=1)
    return head.batch_losses(prediction, [targets], LossOptions(**options))


def test_far_crops_lie_farther_from_the_sensors(split):
    usual, far = (
        np.mean(
            [
                np.linalg.norm(batches.sample(number).pillars.origins[:, :2], axis=1).min()
                for number in range(12)
            ]
        )
        for _, batches in (prepare(split, f"train.far_crop_share={share}") for share in (0, 1))
    )
    assert far > 1.3 * usual


def test_the_score_weight_scales_the_losses_of_scores_alone(split):
    model, batches = prepare(split, "train.batch_size=2")
    batch = Batch.of(batches[0])
    plain, weighted = (
        Objective(model, batches.settings.replace(score_weight=weight))(batch) for weight in (1, 3)
    )
    ratios = {name: (weighted[name] / plain[name]).item() for name in plain}
    assert ratios == pytest.approx({"score": 3, "selection": 3, "box": 1})


@pytest.mark.parametrize("exponent", [1, 0.35])
def test_the_best_score_is_the_iou_to_the_exponent(exponent):
    true = np.array([[0, 0, 0, 0, 0, 0, 0, 1.0]])
    targets = Targets(np.array([0]), np.array([0]), true, np.ones(1), np.empty(0, int))
    shifted = [1.5, *true[0, 1:]]  # by a third of the usual car's length, which leaves IoU 0.5
    scores = np.arange(1, 100) / 100
    losses = [
        head_losses([[logit, *shifted]], targets, iou_exponent=exponent)
        for logit in np.log(scores / (1 - scores))
    ]
    best = scores[np.argmin([loss["score"] for loss in losses])]
    assert best == pytest.approx(0.5**exponent, abs=0.006)


@pytest.mark.parametrize(("balanced", "expected"), [(False, 0.5), (True, 0.62)])
def test_a_weighty_vote_lifts_a_toss_up_only_with_balanced_scores(balanced, expected):
    """Two voxels look alike. One is a vehicle's only vote, with four times the usual weight."""
    true = np.array([[0, 0, 0, 0, 0, 0, 0, 1.0]])
    targets = Targets(np.array([0]), np.array([0]), true, np.full(1, 4), np.empty(0, int))
    scores = np.arange(1, 100) / 100
    losses = [
        head_losses([[logit, *true[0]]] * 2, targets, balanced_scores=balanced)["score"]
        for logit in np.log(scores / (1 - scores))
    ]
    focal = (4 if balanced else 1) * (1 - scores) ** 2 * np.log(scores)
    focal += scores**2 * np.log(1 - scores)
    assert np.argmin(losses) == np.argmax(focal)
    assert scores[np.argmin(losses)] == pytest.approx(expected, abs=0.015)
