"""Speeds up a large backbone on a CPU by skipping the channels that are zero in the given frame.

Weight decay turns most channels of a trained PointPillars off: their ReLU is never active. Before
each convolution we bound its outputs from the largest value of each input channel, and compute
only the outputs that can be positive. Nothing is approximated.

Skipping empty cells would gain little. Nine tenths of the input are empty, but after the third
stage nine tenths of the map are within reach of a point.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
import torch.nn.functional as F
from torch import nn

from airfusion_perception.model.backbones.dense import DenseBackbone
from airfusion_perception.model.config import ModelConfig
from airfusion_perception.model.maps import Maps, map_shape

_LANES = 16  # channel counts are rounded up to this, so that the CPU compiles few kernels


@dataclass(frozen=True)
class PrunedMaps:
    """A map, given by those of its channels that may be other than zero."""

    values: torch.Tensor  # [B, n, H, W]
    channels: torch.Tensor | None = None  # [n], ascending; None for all

    def whole(self, width: int) -> torch.Tensor:
        """[B, width, H, W], with zeros in the other channels."""
        if self.channels is None:
            return self.values
        rows = self.values.permute(0, 2, 3, 1)
        maps = rows.new_zeros(*rows.shape[:3], width)
        return maps.scatter_(3, self.channels.expand_as(rows), rows).permute(0, 3, 1, 2)


def _positive(bounds: torch.Tensor) -> torch.Tensor:
    """The indices of the bounds above 0, and of the next largest up to a multiple of `_LANES`."""
    bounds = bounds.nan_to_num(nan=1.0)  # a NaN has to reach the output
    count = max(-(-int((bounds > 0).sum()) // _LANES), 1) * _LANES
    return bounds.topk(min(count, len(bounds))).indices.sort().values


class _PrunedConv:
    """A convolution with its bias and ReLU."""

    def __init__(self, conv: nn.Conv2d | nn.ConvTranspose2d) -> None:
        assert conv.bias is not None
        self.transposed = isinstance(conv, nn.ConvTranspose2d)
        self.stride, self.padding, self.bias = conv.stride, conv.padding, conv.bias
        weight = conv.weight.transpose(0, 1) if self.transposed else conv.weight
        # Denormal numbers are slow on many CPUs, and weight decay leaves plenty.
        weight = weight * (weight.abs() > 1e-30)
        self.weight = weight.permute(0, 2, 3, 1).contiguous()  # [out, rows, columns, in]
        rising = self.weight.float().clamp(min=0)
        # An upsampling's kernels do not overlap, so each output meets one tap of each input.
        self.gain = rising.amax(dim=(1, 2)) if self.transposed else rising.sum(dim=(1, 2))

    def __call__(self, maps: PrunedMaps) -> PrunedMaps:
        """`maps` is not negative."""
        inputs = slice(None) if maps.channels is None else maps.channels
        largest = maps.values.permute(0, 2, 3, 1).flatten(0, 2).amax(dim=0).float()
        outputs = _positive(self.gain[:, inputs] @ largest + self.bias)
        weight, bias = self.weight[outputs][..., inputs].permute(0, 3, 1, 2), self.bias[outputs]
        if self.transposed:
            values = F.conv_transpose2d(maps.values, weight.transpose(0, 1), bias, self.stride)
        else:
            values = F.conv2d(maps.values, weight, bias, self.stride, self.padding)
        return PrunedMaps(values.relu_(), outputs)


def _convolutions(layers: nn.Module) -> list[_PrunedConv]:
    return [
        _PrunedConv(m) for m in layers.modules() if isinstance(m, nn.Conv2d | nn.ConvTranspose2d)
    ]


def _through(layers: Sequence[_PrunedConv], maps: PrunedMaps) -> PrunedMaps:
    for layer in layers:
        maps = layer(maps)
    return maps


class PrunedBackbone:
    """A dense backbone for inference. Its batch norms have to be folded into its convolutions."""

    @staticmethod
    def suits(config: ModelConfig) -> bool:
        """It needs plain stages, and the anchor head, which can read a subset of channels."""
        plain = not (config.classes() or any(stage.residual for stage in config.stages))
        return plain and config.anchors is not None

    def __init__(self, backbone: DenseBackbone) -> None:
        self._strides = backbone.deepest_stride, backbone.first_stride
        self._stages = [_convolutions(stage) for stage in backbone.stages]
        self._first = next(m for m in backbone.modules() if isinstance(m, nn.Conv2d))
        del self._stages[0][0]
        self._ups = [_convolutions(up)[0] for up in backbone.ups]
        self._neck = _convolutions(backbone.neck)

    def __call__(self, fused: Maps) -> PrunedMaps:
        fused = replace(fused, values=fused.values.to(self._first.weight.dtype))
        inputs, size = fused.dense(self._strides[0]), map_shape(fused.grid, self._strides[1])
        maps = PrunedMaps(self._first(inputs).relu_())  # noise can make the inputs negative
        values, channels, first = [], [], 0
        for stage, up in zip(self._stages, self._ups, strict=True):
            maps = _through(stage, maps)
            raised = up(maps)
            values.append(raised.values[:, :, : size[0], : size[1]])
            assert raised.channels is not None
            channels.append(raised.channels + first)
            first += len(up.bias)
        return _through(self._neck, PrunedMaps(torch.cat(values, dim=1), torch.cat(channels)))
