"""The network of the second stage, and its losses.

As in LiDAR R-CNN (Li, Wang and Wang, 2021), a PointNet reads each box's points in that box's
frame, and gives a new score and a better box. An agent uses only its own points, so nothing more
crosses the link.
"""

from collections.abc import Sequence

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import NDArray
from scipy.special import expit
from torch import nn

from airfusion_perception.geometry.detections import Detections
from airfusion_perception.geometry.overlap import iou_matrix
from airfusion_perception.model.encoders.pillar_net import group_max
from airfusion_perception.model.heads.anchor_free import BOX_CODE, box_loss
from airfusion_perception.model.labels import Losses
from airfusion_perception.model.second_stage.frustums import POINT_FEATURES
from airfusion_perception.model.second_stage.proposals import (
    SHAPE_FEATURES,
    SUPPORT_FEATURES,
    Proposals,
)

MIN_PROPOSAL_SCORE = 0.15  # of the first stage's boxes that are refined
_SAME_VEHICLE_IOU = 0.15  # a proposal learns the box of a vehicle that it overlaps by more
_IOU_RAMP = 0.25, 0.75  # the target score rises from 0 to 1 between these, as in PV-RCNN


class SecondStage(nn.Module):
    """Gives each proposal a new logit and box code, [B, 1 + code].

    Before training it passes the first stage's scores and boxes on unchanged. It runs two PointNet
    layers, and in the second each point also sees the first layer's summary of the whole box.
    """

    def __init__(self) -> None:
        super().__init__()
        near, wide, hidden = 48, 96, 160
        self.first = nn.Sequential(
            nn.Linear(POINT_FEATURES, near), nn.ReLU(inplace=True), nn.Linear(near, near)
        )
        self.summary = nn.Sequential(
            nn.Linear(near + SHAPE_FEATURES, wide), nn.ReLU(inplace=True), nn.Linear(wide, near)
        )
        self.second = nn.Sequential(
            nn.ReLU(inplace=True),
            nn.Linear(near, near),
            nn.ReLU(inplace=True),
            nn.Linear(near, wide),
        )
        self.hidden = nn.Sequential(
            nn.Linear(near + wide + SHAPE_FEATURES + SUPPORT_FEATURES, hidden),
            nn.ReLU(inplace=True),
            nn.Linear(hidden, hidden),
            nn.ReLU(inplace=True),
        )
        self.out = nn.Linear(hidden, 1 + BOX_CODE)
        nn.init.zeros_(self.out.weight)
        nn.init.zeros_(self.out.bias)

    @property
    def untrained(self) -> bool:
        return not self.out.weight.any()

    def refine(self, proposals: Proposals) -> Detections:
        """Each proposal's new box and score, in their order."""
        table = self(proposals).detach().double().cpu().numpy()
        return Detections(proposals.decode(table[:, 1:]), expit(table[:, 0]))

    def forward(self, proposals: Proposals) -> torch.Tensor:
        start = np.column_stack([proposals.support[:, 0], proposals.encode(proposals.boxes)])
        tables = proposals.points, proposals.shape, proposals.support, start
        points, shape, support, unchanged = (
            torch.as_tensor(table).to(self.out.weight) for table in tables
        )
        boxes = len(shape)
        box = torch.as_tensor(np.arange(boxes).repeat(proposals.count), device=points.device)
        rows = self.first(points)
        first = group_max(rows, box, boxes).relu()
        rows = rows + self.summary(torch.cat([first, shape], dim=1)).index_select(0, box)
        second = group_max(self.second(rows), box, boxes).relu()
        return unchanged + self.out(self.hidden(torch.cat([first, second, shape, support], dim=1)))

    def losses(self, parts: Sequence[Proposals], truths: Sequence[NDArray]) -> Losses:
        """The losses per proposal. `truths` has the true boxes [n, 7] for each of the `parts`."""
        codes, on_vehicle = [], []
        for proposals, boxes in zip(parts, truths, strict=True):
            truth = np.r_[boxes, [[1e6, 0, 0, 1, 1, 1, 0]]]  # a distant box, in case there is none
            iou = iou_matrix(proposals.boxes, truth)
            codes.append(proposals.encode(truth[iou.argmax(axis=1)]))
            on_vehicle.append(iou.max(axis=1) > _SAME_VEHICLE_IOU)
        out = self(Proposals.join(parts))
        rows = np.flatnonzero(np.concatenate(on_vehicle))
        index = torch.as_tensor(rows, device=out.device)
        wanted = torch.as_tensor(np.concatenate(codes)[rows]).to(out)
        errors, iou_after = box_loss(out.index_select(0, index)[:, 1:], wanted)
        low, high = _IOU_RAMP
        quality = ((iou_after - low) / (high - low)).clamp(0, 1)
        scores = out.new_zeros(len(out)).index_copy_(0, index, quality)
        score_loss = F.binary_cross_entropy_with_logits(out[:, 0], scores, reduction="sum")
        return {"score": 4 * score_loss / max(len(out), 1), "box": errors.sum() / max(len(out), 1)}
