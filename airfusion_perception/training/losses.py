"""The losses of the two heads and of the selection."""

from collections.abc import Sequence

import numpy as np
import torch
import torch.nn.functional as F

from airfusion_perception.model.heads import USUAL_CAR
from airfusion_perception.training.targets import Targets

Losses = dict[str, torch.Tensor]


def detection_losses(
    proposals: torch.Tensor,
    targets: Sequence[Targets],
    anchored: bool,
    iou_exponent: float = 1,
    balanced_scores: bool = True,
) -> Losses:
    """`proposals` is [B, candidates, 1 + code]. Both losses are per positive candidate.

    An anchor-free head learns to score a vehicle with its box's IoU to the power `iou_exponent`.
    With `balanced_scores` the targets' weights hold for the scores as for the boxes. That lifts
    the score of whatever has few votes, vehicle or not.
    """
    starts = np.arange(len(targets)) * proposals.shape[1]
    index, ignored, codes, weights = (
        torch.as_tensor(np.concatenate(parts), device=proposals.device)
        for parts in zip(
            *(
                (t.index + s, t.ignored + s, t.codes, t.weights)
                for t, s in zip(targets, starts, strict=True)
            ),
            strict=True,
        )
    )
    flat, weights = proposals.flatten(0, 1), weights.float()
    logits, predicted = flat[:, 0], flat.index_select(0, index)[:, 1:]
    box_loss, quality = (_anchor_boxes if anchored else dense_box_loss)(predicted, codes.float())
    wanted = torch.zeros_like(logits).index_copy(0, index, quality**iou_exponent)
    weight = torch.ones_like(logits)
    if balanced_scores:
        weight.index_copy_(0, index, weights)
    weight.index_fill_(0, ignored, 0)
    weight = weight * (logits.sigmoid() - wanted).square()  # focal
    if anchored:
        weight = weight * (0.75 - 0.5 * wanted)
    score_loss = (
        weight * F.binary_cross_entropy_with_logits(logits, wanted, reduction="none")
    ).sum()
    positives = max(len(index), 8 * len(targets))
    return {
        "score": (1 if anchored else 4) * score_loss / positives,
        "box": (weights * box_loss).sum() / positives,
    }


def selection_loss(logits: torch.Tensor, on_vehicle: torch.Tensor) -> torch.Tensor:
    """For each column of `logits` [N, S]. `on_vehicle` [N] is a voxel's weight, or 0 if it is not.

    A missed vehicle voxel costs AP and a false one only airtime, so misses weigh double.
    """
    positive = on_vehicle[:, None] > 0
    wanted = positive.to(logits).expand_as(logits)
    weights = torch.where(positive, 2 * on_vehicle[:, None], 1)
    loss = F.binary_cross_entropy_with_logits(logits, wanted, weights, reduction="sum")
    return 3 * loss / max(len(logits), 1)


def guess_loss(guesses: torch.Tensor, codes: torch.Tensor, weights: torch.Tensor) -> torch.Tensor:
    """Of the boxes [P, code] that an encoder guesses from one agent's voxels."""
    return (weights * dense_box_loss(guesses, codes)[0]).sum() / weights.sum().clamp(min=8)


def _anchor_boxes(
    predicted: torch.Tensor, codes: torch.Tensor
) -> tuple[torch.Tensor, torch.Tensor]:
    error = predicted - codes
    error = torch.cat([error[:, :6], error[:, 6:7].sin()], dim=1)
    loss = 2 * F.smooth_l1_loss(error, torch.zeros_like(error), reduction="none", beta=1 / 9).sum(
        dim=1
    )
    if codes.shape[1] > 7:  # the direction bins, with SECOND's weight
        loss = loss + 0.2 * F.cross_entropy(predicted[:, 7:], codes[:, 7:], reduction="none")
    return loss, error.new_ones(len(error))


def dense_box_loss(
    predicted: torch.Tensor, codes: torch.Tensor
) -> tuple[torch.Tensor, torch.Tensor]:
    """L1 on the code plus one minus the IoU, and that IoU as the score to learn."""
    iou = _approximate_iou(predicted, codes)
    weights = codes.new_tensor([0.5, 0.5, 1, 1, 1, 1, 0.7, 0.7])
    loss = ((predicted - codes).abs() * weights).sum(dim=1) + 2 * (1 - iou)
    return loss, iou.detach().clamp(min=0.2)


def _approximate_iou(predicted: torch.Tensor, codes: torch.Tensor) -> torch.Tensor:
    """The IoU with the yaws made equal, times what a car's IoU loses by the yaw error."""
    yaw = torch.atan2(codes[:, 6], codes[:, 7]) / 2
    dx, dy = (predicted[:, :2] - codes[:, :2]).unbind(1)
    apart = torch.stack([dx * yaw.cos() + dy * yaw.sin(), dy * yaw.cos() - dx * yaw.sin()], 1).abs()
    first, second = (
        c[:, 3:5].clamp(-3, 3).exp() * codes.new_tensor(USUAL_CAR[1:3]) for c in (predicted, codes)
    )
    shared = (
        torch.minimum((first + second) / 2 - apart, torch.minimum(first, second))
        .clamp(min=0)
        .prod(1)
    )
    turned = (F.normalize(predicted[:, 6:], dim=1, eps=0.1) - codes[:, 6:]).norm(dim=1) / 2
    return shared / (first.prod(1) + second.prod(1) - shared) * torch.exp(-1.1 * turned)
