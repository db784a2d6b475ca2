"""The anchor head of PointPillars."""

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import NDArray
from torch import nn

from airfusion_perception.geometry.boxes import footprints
from airfusion_perception.geometry.detections import Detections
from airfusion_perception.geometry.grid import Grid
from airfusion_perception.model.config import Anchors, ModelConfig
from airfusion_perception.model.heads.candidates import INITIAL_LOGIT, CandidateHead, Coder
from airfusion_perception.model.maps import map_shape

POSITIVE_IOU, NEGATIVE_IOU = 0.6, 0.45


class AnchorCoder(Coder):
    """As in OpenCOOD, the code is x, y, z, h, w, l and yaw, relative to the anchor.

    A direction classifier appends a logit for each of its bins.
    """

    def __init__(self, stride: int, settings: Anchors) -> None:
        self.stride, self.settings, self.per_cell = stride, settings, len(settings.yaws_deg)

    def anchors(self, grid: Grid, index: NDArray) -> NDArray:
        rows, columns = map_shape(grid, self.stride)
        row, column, turn = np.unravel_index(index, (rows, columns, len(self.settings.yaws_deg)))
        low, high = (
            np.add(grid.range_m[:2], grid.voxel_m),
            np.subtract(grid.range_m[3:5], grid.voxel_m),
        )
        x, y = (
            np.linspace(low[0], high[0], columns)[column],
            np.linspace(low[1], high[1], rows)[row],
        )
        fixed = np.tile([self.settings.z_m, *self.settings.size_m], (len(index), 1))
        return np.column_stack([x, y, fixed, np.radians(self.settings.yaws_deg)[turn]])

    def _units(self) -> NDArray:
        length, width, height = self.settings.size_m
        return np.array([np.hypot(length, width)] * 2 + [height])

    def encode(self, grid: Grid, index: NDArray, boxes: NDArray) -> NDArray:
        anchors = self.anchors(grid, index)
        size = np.log(boxes[:, 3:6] / anchors[:, 3:6])[:, ::-1]
        codes = [(boxes - anchors)[:, :3] / self._units(), size, (boxes - anchors)[:, 6]]
        if directions := self.settings.directions:
            turns = (boxes[:, 6] - directions.offset_rad) / (2 * np.pi)
            sector = np.floor(turns * directions.bins).astype(int) % directions.bins
            codes.append(np.eye(directions.bins)[sector])
        return np.column_stack(codes)

    def decode(self, grid: Grid, index: NDArray, codes: NDArray, scores: NDArray) -> Detections:
        boxes = self.anchors(grid, index)
        boxes[:, :3] += codes[:, :3] * self._units()
        boxes[:, 3:6] *= np.exp(codes[:, 5:2:-1].clip(-10, 10))
        boxes[:, 6] += codes[:, 6]
        if directions := self.settings.directions:
            sector_rad = 2 * np.pi / directions.bins
            yaw = (boxes[:, 6] - directions.offset_rad) % sector_rad + directions.offset_rad
            boxes[:, 6] = (yaw + sector_rad * codes[:, 7:].argmax(axis=1) + np.pi) % (2 * np.pi)
            boxes[:, 6] -= np.pi
        low, high = boxes[:, 2] - boxes[:, 5] / 2, boxes[:, 2] + boxes[:, 5] / 2
        z_min, z_max = self.settings.z_range_m or grid.range_m[2::3]
        # OpenCOOD drops these before its NMS, so they suppress nothing.
        plausible = (np.ptp(footprints(boxes), axis=1) <= self.settings.longest_m).all(axis=1)
        return Detections(boxes, scores).take(plausible & (low >= z_min) & (high <= z_max))

    def assign(self, grid: Grid, cells: NDArray, boxes: NDArray) -> tuple[NDArray, ...]:
        index = (cells[:, None] * self.per_cell + np.arange(self.per_cell)).ravel()
        iou = _hull_iou(self.anchors(grid, index), boxes)
        positive = iou.max(axis=1) >= POSITIVE_IOU
        positive[iou.argmax(axis=0)[iou.max(axis=0) > 0]] = True  # each box's best anchor
        ignored = index[~positive & (iou.max(axis=1) >= NEGATIVE_IOU)]
        return index[positive], iou[positive].argmax(axis=1), ignored


class AnchorHead(CandidateHead):
    """1 x 1 convolutions that give a score and a box for each anchor."""

    score_loss_weight = 1.0

    def __init__(self, channels: int, stride: int, config: ModelConfig) -> None:
        super().__init__()
        anchors = config.anchors or Anchors()
        self.coder = AnchorCoder(stride, anchors)
        turns = len(anchors.yaws_deg)
        self.scores = nn.Conv2d(channels, turns, 1)
        self.boxes = nn.Conv2d(channels, 7 * turns, 1)
        self.scores.bias = nn.Parameter(torch.full((turns,), INITIAL_LOGIT))
        if anchors.directions:
            self.directions = nn.Conv2d(channels, anchors.directions.bins * turns, 1)

    def forward(self, maps: torch.Tensor, channels: torch.Tensor | None = None) -> torch.Tensor:
        """With `channels`, `maps` holds only those of the inputs, and the others are zero."""
        rows, turns = maps.permute(0, 2, 3, 1).flatten(1, 2), self.coder.per_cell
        parts = [conv for conv in self.children() if isinstance(conv, nn.Conv2d)]
        # One product for all parts, with the outputs of each anchor side by side
        weight = torch.cat([conv.weight.flatten(1).unflatten(0, (turns, -1)) for conv in parts], 1)
        bias = torch.cat([conv.get_parameter("bias").view(turns, -1) for conv in parts], dim=1)
        weight = weight if channels is None else weight[:, :, channels]
        outputs = F.linear(rows, weight.flatten(0, 1)).float() + bias.flatten()
        return outputs.view(len(maps), -1, bias.shape[1])

    def class_weights(self, wanted: torch.Tensor) -> torch.Tensor:
        return 0.75 - 0.5 * wanted

    def box_losses(
        self, predicted: torch.Tensor, codes: torch.Tensor
    ) -> tuple[torch.Tensor, torch.Tensor]:
        """Smooth L1, with the sine of the yaw's error."""
        error = predicted - codes
        error = torch.cat([error[:, :6], error[:, 6:7].sin()], dim=1)
        smooth = F.smooth_l1_loss(error, torch.zeros_like(error), reduction="none", beta=1 / 9)
        loss = 2 * smooth.sum(dim=1)
        if codes.shape[1] > 7:  # the direction bins, with SECOND's weight
            loss = loss + 0.2 * F.cross_entropy(predicted[:, 7:], codes[:, 7:], reduction="none")
        return loss, error.new_ones(len(error))


def _hull_iou(first: NDArray, second: NDArray) -> NDArray:
    """The IoU of the axis-aligned hulls, by which PointPillars matches anchors."""
    a, b = footprints(first)[:, None], footprints(second)[None]
    shared = (
        (np.minimum(a.max(axis=2), b.max(axis=2)) - np.maximum(a.min(axis=2), b.min(axis=2)))
        .clip(0)
        .prod(axis=2)
    )
    return shared / (np.ptp(a, axis=2).prod(axis=2) + np.ptp(b, axis=2).prod(axis=2) - shared)
