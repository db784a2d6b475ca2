"""The anchor-free heads. Each cell on a vehicle predicts that vehicle's box."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import NDArray
from torch import nn

from airfusion_perception.geometry.boxes import box_coordinates
from airfusion_perception.geometry.detections import Detections
from airfusion_perception.geometry.grid import Grid
from airfusion_perception.model.config import ModelConfig
from airfusion_perception.model.heads.base import Prediction
from airfusion_perception.model.heads.candidates import INITIAL_LOGIT, CandidateHead, Coder, Targets
from airfusion_perception.model.labels import Losses, LossOptions
from airfusion_perception.model.maps import Maps, map_shape
from airfusion_perception.model.padding import padded_length

USUAL_CAR = np.array([-1.1, 4.5, 2.0, 1.55])  # z, length, width, height
BOX_CODE = 8
_VOTE_RADIUS_M = 1.0
_USUAL_VOTES = 10  # that a typical car gets, on cells of 0.8 m


class CellCoder(Coder):
    """A cell is positive if its centre lies inside a box.

    The code is the offset of x, y and z, the logarithm of the size, and the sine and cosine of
    twice the yaw, since a box looks the same from both ends.
    """

    def __init__(self, stride: int = 1) -> None:
        self.stride = stride

    def places(self, grid: Grid, index: NDArray) -> NDArray:
        """The (x, y) of candidates."""
        row, column = np.divmod(index, map_shape(grid, self.stride)[1])
        corner_m = grid.range_m[:2]
        return (np.column_stack([column, row]) + 0.5) * self.stride * grid.voxel_m + corner_m

    def encode(self, grid: Grid, index: NDArray, boxes: NDArray) -> NDArray:
        offset = boxes[:, :2] - self.places(grid, index)
        turn = np.column_stack([np.sin(2 * boxes[:, 6]), np.cos(2 * boxes[:, 6])])
        return np.column_stack(
            [offset, boxes[:, 2] - USUAL_CAR[0], np.log(boxes[:, 3:6] / USUAL_CAR[1:]), turn]
        )

    def decode(self, grid: Grid, index: NDArray, codes: NDArray, scores: NDArray) -> Detections:
        """Candidates that predict nearly the same centre are averaged into one box."""
        codes = np.column_stack([codes[:, :2] + self.places(grid, index), codes[:, 2:]])
        x, y = codes[:, :2].T.astype(np.float32)
        near = (x[:, None] - x) ** 2 + (y[:, None] - y) ** 2 < _VOTE_RADIUS_M**2
        leaders = ~np.tril(near, -1).any(axis=1)
        votes = near[leaders] * scores**4
        voted = np.einsum("ln,nc->lc", votes, codes) / votes.sum(axis=1, keepdims=True)
        size = np.exp(voted[:, 3:6].clip(-5, 5)) * USUAL_CAR[1:]
        yaw = np.arctan2(voted[:, 6], voted[:, 7]) / 2
        return Detections(
            np.column_stack([voted[:, :2], voted[:, 2] + USUAL_CAR[0], size, yaw]), scores[leaders]
        )

    def assign(self, grid: Grid, cells: NDArray, boxes: NDArray) -> tuple[NDArray, ...]:
        along, across = box_coordinates(self.places(grid, cells), boxes)
        outside = np.maximum(np.abs(along) / boxes[:, 3], np.abs(across) / boxes[:, 4])
        positive = outside.min(axis=1) < 0.5
        return cells[positive], outside[positive].argmin(axis=1), cells[:0]


class VoteCoder(CellCoder):
    """Only occupied cells are candidates. One is positive if any part of it lies in a box."""

    def targets(
        self, boxes: NDArray, cell: NDArray, grid: Grid, whole: Grid | None = None
    ) -> Targets:
        return self._targets(grid, np.unique(cell if len(boxes) else cell[:0]), boxes)

    def assign(self, grid: Grid, cells: NDArray, boxes: NDArray) -> tuple[NDArray, ...]:
        along, across = box_coordinates(self.places(grid, cells), boxes)
        outside_m = np.maximum(np.abs(along) - boxes[:, 3] / 2, np.abs(across) - boxes[:, 4] / 2)
        positive = outside_m.min(axis=1) < 0.6 * grid.voxel_m
        return cells[positive], outside_m[positive].argmin(axis=1), cells[:0]


class AnchorFreeHead(CandidateHead):
    """Each cell predicts a box, and as its score the IoU of that box with the true one."""

    score_loss_weight, shift_equivariant = 4.0, True

    def __init__(self, channels: int, stride: int, config: ModelConfig) -> None:
        super().__init__()
        self.coder = CellCoder(stride)
        self.hidden = nn.Linear(channels, 64)
        self.out = nn.Linear(64, 1 + BOX_CODE)
        if not self.out.weight.is_meta:  # on that device it would spend a second on imports
            nn.init.normal_(self.out.weight, std=0.01)
        self.out.bias.data = torch.tensor([INITIAL_LOGIT] + [0.0] * BOX_CODE)

    def forward(self, maps: torch.Tensor) -> torch.Tensor:
        """Takes dense maps [B, C, H, W], or the rows [N, C] of sparse ones."""
        rows = maps if maps.ndim == 2 else maps.permute(0, 2, 3, 1).flatten(1, 2)
        return self.out(self.hidden(rows).relu_()).float()

    def box_losses(
        self, predicted: torch.Tensor, codes: torch.Tensor
    ) -> tuple[torch.Tensor, torch.Tensor]:
        return box_loss(predicted, codes)


class VotingHead(AnchorFreeHead):
    """The head for a sparse backbone: each voxel that the ego has votes for a box."""

    def __init__(self, channels: int, stride: int, config: ModelConfig) -> None:
        super().__init__(channels, stride, config)
        self.coder = VoteCoder()

    def run_batch(self, maps: Maps) -> Prediction:
        rows = len(maps.values)
        padded = F.pad(maps.values, (0, 0, 0, padded_length(rows + 1, 32) - rows))
        return Prediction(self(padded)[:rows], maps.grid, maps.frames, maps.cell)

    def batch_losses(
        self, prediction: Prediction, targets: Sequence[Targets], options: LossOptions
    ) -> Losses:
        """Only cells that reached the ego can vote. Where a box has few votes, each weighs more."""
        cast = []
        for frame, votes in enumerate(targets):
            if prediction.cell is not None:
                number = frame * prediction.grid.cells + votes.index
                votes = votes.take(np.isin(number, prediction.cell))
            weights = (_USUAL_VOTES / np.bincount(votes.box)[votes.box]) ** 0.6
            cast.append(replace(votes, weights=weights))
        return super().batch_losses(prediction, cast, options)


def box_loss(predicted: torch.Tensor, codes: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """Each box's loss [P], which is L1 on the code plus one minus the IoU, and its IoU [P]."""
    iou = _approximate_iou(predicted, codes)
    weights = codes.new_tensor([0.5, 0.5, 1, 1, 1, 1, 0.7, 0.7])
    loss = ((predicted - codes).abs() * weights).sum(dim=1) + 2 * (1 - iou)
    return loss, iou.detach().clamp(min=0.2)


def _approximate_iou(predicted: torch.Tensor, codes: torch.Tensor) -> torch.Tensor:
    """The IoU of the boxes with their yaws made equal, times a penalty for the yaw error."""
    yaw = torch.atan2(codes[:, 6], codes[:, 7]) / 2
    dx, dy = (predicted[:, :2] - codes[:, :2]).unbind(1)
    apart = torch.stack([dx * yaw.cos() + dy * yaw.sin(), dy * yaw.cos() - dx * yaw.sin()], 1).abs()
    usual = codes.new_tensor(USUAL_CAR[1:3])
    first, second = (c[:, 3:5].clamp(-3, 3).exp() * usual for c in (predicted, codes))
    shared = (
        torch.minimum((first + second) / 2 - apart, torch.minimum(first, second))
        .clamp(min=0)
        .prod(1)
    )
    turned = (F.normalize(predicted[:, 6:], dim=1, eps=0.1) - codes[:, 6:]).norm(dim=1) / 2
    return shared / (first.prod(1) + second.prod(1) - shared) * torch.exp(-1.1 * turned)
