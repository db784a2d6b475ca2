"""The losses of a second stage, on the boxes that the trained rest of the model proposes."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
import torch.nn.functional as F

from airfusion_perception.features.received import ReceivedFeatures
from airfusion_perception.features.voxels import Voxels
from airfusion_perception.geometry.overlap import iou_matrix
from airfusion_perception.model.detector import Detector
from airfusion_perception.model.second_stage import Proposals
from airfusion_perception.training.batch import Batch
from airfusion_perception.training.losses import Losses, dense_box_loss

_SAME_VEHICLE_IOU = 0.15  # a proposal learns the box of a vehicle that it overlaps by more
_IOU_RAMP = 0.25, 0.75  # the score to learn rises from 0 to 1 between these, as in PV-RCNN


def second_stage_losses(
    model: Detector, batch: Batch, frames: Sequence[Voxels], arrived: Sequence[ReceivedFeatures]
) -> Losses:
    """Both are per proposal. `frames` has each sample's voxels, and `arrived` what its ego got."""
    assert model.second_stage
    parts, codes, on_vehicle = [], [], []
    for number, proposals in _proposals(model, batch, frames, arrived):
        # The last is for a frame without vehicles.
        truth = np.r_[batch.samples[number].boxes, [[1e6, 0, 0, 1, 1, 1, 0]]]
        iou = iou_matrix(proposals.boxes, truth)
        parts.append(proposals)
        codes.append(proposals.encode(truth[iou.argmax(axis=1)]))
        on_vehicle.append(iou.max(axis=1) > _SAME_VEHICLE_IOU)
    out = model.second_stage(Proposals.join(parts))
    rows = np.flatnonzero(np.concatenate(on_vehicle))
    index = torch.as_tensor(rows, device=out.device)
    wanted = torch.as_tensor(np.concatenate(codes)[rows]).to(out)
    box_loss, iou_after = dense_box_loss(out.index_select(0, index)[:, 1:], wanted)
    low, high = _IOU_RAMP
    quality = ((iou_after - low) / (high - low)).clamp(0, 1)
    scores = out.new_zeros(len(out)).index_copy_(0, index, quality)
    score_loss = F.binary_cross_entropy_with_logits(out[:, 0], scores, reduction="sum")
    return {"score": 4 * score_loss / max(len(out), 1), "box": box_loss.sum() / max(len(out), 1)}


@torch.no_grad()
def _proposals(
    model: Detector, batch: Batch, frames: Sequence[Voxels], arrived: Sequence[ReceivedFeatures]
) -> Iterator[tuple[int, Proposals]]:
    """Each ego's, and what each helper finds alone, whose voxels are encoded already."""
    first = 0
    for number, (voxels, received) in enumerate(zip(frames, arrived, strict=True)):
        for k in range(voxels.agents):
            has = ReceivedFeatures.alone(voxels.take(voxels.agent == k)) if k else received
            found = model.detect(model.receive(has), batch.pillars.grid)
            yield number, Proposals.of(found, has, batch.pillars, first + k)
        first += voxels.agents
