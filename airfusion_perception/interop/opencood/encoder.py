"""The pillar encoder of OpenCOOD's PointPillars."""

import torch
import torch.nn.functional as F
from torch import nn

from airfusion_perception.geometry.grid import Grid
from airfusion_perception.model.config import ModelConfig
from airfusion_perception.model.encoders.base import Encoded, Encoder
from airfusion_perception.model.encoders.pillar_net import PillarTensors


class OpencoodEncoder(Encoder):
    """PointPillars' encoder as OpenCOOD's checkpoints expect it.

    OpenCOOD pads each pillar to `max_points` with rows of zeros, which take part in the batch
    norm and in the maximum. Here one row stands for them all.
    """

    def __init__(self, config: ModelConfig) -> None:
        super().__init__()
        self.max_points = config.max_points
        self.linear = nn.Linear(10, config.features, bias=False)
        self.norm = nn.BatchNorm1d(config.features, eps=1e-3)

    def forward(self, pillars: PillarTensors, grid: Grid) -> Encoded:
        inputs = torch.cat([pillars.points, pillars.offsets()], dim=1)
        # Coordinates of 100 m lose their decimetres in bf16.
        with torch.autocast(inputs.device.type, enabled=False):
            mean, variance = self._moments(inputs, len(pillars.count) * self.max_points)
            scale = self.norm.weight * torch.rsqrt(variance + self.norm.eps)
            padding = self.norm.bias - mean * scale  # what the norm makes of a row of zeros
            top = pillars.maximum(F.linear(inputs, self.linear.weight * scale[:, None]))
        padded = (pillars.count < self.max_points)[:, None]
        return Encoded((torch.where(padded, top.relu(), top) + padding).relu())

    def _moments(self, inputs: torch.Tensor, slots: int) -> tuple[torch.Tensor, torch.Tensor]:
        """The norm's mean and variance. In training, those of all `slots`, the padded ones too."""
        norm = self.norm
        assert norm.running_mean is not None and norm.running_var is not None
        if not norm.training or slots < 2:
            return norm.running_mean, norm.running_var
        rows = self.linear(inputs)
        mean = rows.sum(dim=0) / slots
        squares = (rows - mean).square().sum(dim=0) + (slots - len(rows)) * mean.square()
        with torch.no_grad():
            assert norm.momentum is not None and norm.num_batches_tracked is not None
            norm.running_mean.lerp_(mean, norm.momentum)
            norm.running_var.lerp_(squares / (slots - 1), norm.momentum)
            norm.num_batches_tracked += 1
        return mean, squares / slots
