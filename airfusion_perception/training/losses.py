"""The losses of the two heads and of the selection."""

from collections.abc import Sequence

import numpy as np
import torch
import torch.nn.functional as F

from airfusion_perception.model.heads import USUAL_CAR
from airfusion_perception.training.targets import Targets

Losses = dict[str, torch.Tensor]


def detection_losses(proposals: torch.Tensor, targets: Sequence[Targets], anchored: bool) -> Losses:
    """`proposals` is [B, candidates, 1 + code]. Both losses are per positive candidate."""
    starts = np.arange(len(targets)) * proposals.shape[1]
    index, ignored, codes = (
        torch.as_tensor(np.concatenate(parts), device=proposals.device)
        for parts in zip(
            *((t.index + s, t.ignored + s, t.codes) for t, s in zip(targets, starts, strict=True)),
            strict=True,
        )
    )
    flat = proposals.flatten(0, 1)
    logits, predicted = flat[:, 0], flat.index_select(0, index)[:, 1:]
    box_loss, quality = (_anchor_boxes if anchored else _dense_boxes)(predicted, codes.float())
    wanted = torch.zeros_like(logits).index_copy(0, index, quality)
    weight = (logits.sigmoid() - wanted).square().index_fill(0, ignored, 0)  # focal
    if anchored:
        weight = weight * (0.75 - 0.5 * wanted)
    score_loss = (
        weight * F.binary_cross_entropy_with_logits(logits, wanted, reduction="none")
    ).sum()
    positives = max(len(index), 8 * len(targets))
    return {"score": (1 if anchored else 4) * score_loss / positives, "box": box_loss / positives}


def selection_loss(logits: torch.Tensor, on_vehicle: torch.Tensor) -> torch.Tensor:
    """A missed vehicle voxel costs AP and a false one only airtime, so misses weigh double."""
    loss = F.binary_cross_entropy_with_logits(logits, on_vehicle.float(), reduction="none")
    return 3 * (loss * (1 + on_vehicle)).sum() / max(len(logits), 1)


def _anchor_boxes(
    predicted: torch.Tensor, codes: torch.Tensor
) -> tuple[torch.Tensor, torch.Tensor]:
    error = predicted - codes
    error = torch.cat([error[:, :6], error[:, 6:7].sin()], dim=1)
    loss = 2 * F.smooth_l1_loss(error, torch.zeros_like(error), reduction="sum", beta=1 / 9)
    if codes.shape[1] > 7:  # the direction bins, with SECOND's weight
        loss = loss + 0.2 * F.cross_entropy(predicted[:, 7:], codes[:, 7:], reduction="sum")
    return loss, error.new_ones(len(error))


def _dense_boxes(predicted: torch.Tensor, codes: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """L1 on the code plus one minus the IoU, and that IoU as the score to learn."""
    iou = _approximate_iou(predicted, codes)
    weights = codes.new_tensor([0.5, 0.5, 1, 1, 1, 1, 0.7, 0.7])
    return ((predicted - codes).abs() * weights).sum() + 2 * (1 - iou).sum(), iou.detach().clamp(
        min=0.2
    )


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
