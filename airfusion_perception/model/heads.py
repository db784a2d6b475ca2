"""The RPN's heads. Each maps the backbone's map to [B, candidates, 1 + box code], logit first."""

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import NDArray
from torch import nn

from airfusion_perception.geometry.boxes import footprints
from airfusion_perception.geometry.detections import Detections
from airfusion_perception.geometry.grid import Grid
from airfusion_perception.model.config import Anchors, ModelConfig

USUAL_CAR = np.array([-1.1, 4.5, 2.0, 1.55])  # z, length, width, height
BOX_CODE = 8  # of the anchor-free head
_RARE = -4.0  # the logit that a fresh head starts from


def head_shape(grid: Grid, stride: int) -> tuple[int, int]:
    return -(-grid.height // stride), -(-grid.width // stride)


class DenseHead(nn.Module):
    """Anchor-free: each cell inside a vehicle predicts its box, and scores that box's IoU.

    The code is the offset of x, y and z, the logarithm of the size, and the sine and cosine of
    twice the yaw, since a box looks the same from both ends.
    """

    VOTE_RADIUS_M = 1.0

    def __init__(self, inputs: int, stride: int) -> None:
        super().__init__()
        self.stride = stride
        self.hidden = nn.Linear(inputs, 64)
        self.out = nn.Linear(64, 1 + BOX_CODE)
        if not self.out.weight.is_meta:  # there it would import torch's compiler, for a second
            nn.init.normal_(self.out.weight, std=0.01)
        self.out.bias.data = torch.tensor([_RARE] + [0.0] * BOX_CODE)

    def forward(self, maps: torch.Tensor) -> torch.Tensor:
        return self.on_rows(maps.permute(0, 2, 3, 1).flatten(1, 2))

    def on_rows(self, rows: torch.Tensor) -> torch.Tensor:
        """Cells' features [..., inputs] -> their logits and codes [..., 9]."""
        return self.out(self.hidden(rows).relu_()).float()

    def places(self, grid: Grid, index: NDArray) -> NDArray:
        """The (x, y) of candidates."""
        row, column = np.divmod(index, head_shape(grid, self.stride)[1])
        return (np.column_stack([column, row]) + 0.5) * self.stride * grid.voxel_m + grid.range_m[
            :2
        ]

    def encode(self, grid: Grid, index: NDArray, boxes: NDArray) -> NDArray:
        offset = boxes[:, :2] - self.places(grid, index)
        turn = np.column_stack([np.sin(2 * boxes[:, 6]), np.cos(2 * boxes[:, 6])])
        return np.column_stack(
            [offset, boxes[:, 2] - USUAL_CAR[0], np.log(boxes[:, 3:6] / USUAL_CAR[1:]), turn]
        )

    def decode(self, grid: Grid, index: NDArray, codes: NDArray, scores: NDArray) -> Detections:
        """Candidates come best first. Those that agree on a centre vote on one box."""
        codes = np.column_stack([codes[:, :2] + self.places(grid, index), codes[:, 2:]])
        x, y = codes[:, :2].T.astype(np.float32)
        near = (x[:, None] - x) ** 2 + (y[:, None] - y) ** 2 < self.VOTE_RADIUS_M**2
        leaders = ~np.tril(near, -1).any(axis=1)
        votes = near[leaders] * scores**4
        voted = np.einsum("ln,nc->lc", votes, codes) / votes.sum(axis=1, keepdims=True)
        size = np.exp(voted[:, 3:6].clip(-5, 5)) * USUAL_CAR[1:]
        yaw = np.arctan2(voted[:, 6], voted[:, 7]) / 2
        return Detections(
            np.column_stack([voted[:, :2], voted[:, 2] + USUAL_CAR[0], size, yaw]), scores[leaders]
        )


class AnchorHead(nn.Module):
    """PointPillars' anchor head. As in OpenCOOD, its code is x, y, z, h, w, l, yaw.

    A direction classifier appends a logit for each of its bins.
    """

    def __init__(self, inputs: int, stride: int, anchors: Anchors) -> None:
        super().__init__()
        self.stride, self.settings = stride, anchors
        turns = len(anchors.yaws_deg)
        self.scores = nn.Conv2d(inputs, turns, 1)
        self.boxes = nn.Conv2d(inputs, 7 * turns, 1)
        self.scores.bias = nn.Parameter(torch.full((turns,), _RARE))
        if anchors.directions:
            self.directions = nn.Conv2d(inputs, anchors.directions.bins * turns, 1)

    def forward(self, maps: torch.Tensor, channels: torch.Tensor | None = None) -> torch.Tensor:
        """With `channels`, `maps` holds only those of the inputs, and the others are zero."""
        rows, turns = maps.permute(0, 2, 3, 1).flatten(1, 2), len(self.settings.yaws_deg)
        parts = [conv for conv in self.children() if isinstance(conv, nn.Conv2d)]
        # One product for all parts, with the outputs of each anchor side by side
        weight = torch.cat([conv.weight.flatten(1).unflatten(0, (turns, -1)) for conv in parts], 1)
        bias = torch.cat([conv.get_parameter("bias").view(turns, -1) for conv in parts], dim=1)
        weight = weight if channels is None else weight[:, :, channels]
        outputs = F.linear(rows, weight.flatten(0, 1)).float() + bias.flatten()
        return outputs.view(len(maps), -1, bias.shape[1])

    def anchors(self, grid: Grid, index: NDArray) -> NDArray:
        rows, columns = head_shape(grid, self.stride)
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


def make_head(config: ModelConfig, inputs: int) -> DenseHead | AnchorHead:
    if config.anchors:
        return AnchorHead(inputs, config.head_stride, config.anchors)
    return DenseHead(inputs, config.head_stride)
