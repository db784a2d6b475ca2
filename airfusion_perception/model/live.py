"""A large backbone at inference, without the channels that are zero in the frame at hand.

Weight decay switches most channels of a trained PointPillars off: their ReLU never opens. Before
each convolution we bound its outputs from the largest value of each input channel, and compute
only the outputs that can be positive. Nothing is approximated.

Skipping empty cells would gain little. Nine tenths of the input are empty, but after the third
stage nine tenths of the map are within reach of a point.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import nn

from airfusion_perception.model.backbone import Backbone

_LANES = 16  # channel counts are rounded up to this, so that the CPU compiles few kernels


@dataclass(frozen=True)
class LiveMap:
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
    """The places of the bounds above 0, filled up with the next best to whole lanes."""
    bounds = bounds.nan_to_num(nan=1.0)  # a NaN has to reach the output
    count = max(-(-int((bounds > 0).sum()) // _LANES), 1) * _LANES
    return bounds.topk(min(count, len(bounds))).indices.sort().values


class _LiveConv:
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

    def __call__(self, maps: LiveMap) -> LiveMap:
        """`maps` is not negative."""
        inputs = slice(None) if maps.channels is None else maps.channels
        largest = maps.values.permute(0, 2, 3, 1).flatten(0, 2).amax(dim=0).float()
        outputs = _positive(self.gain[:, inputs] @ largest + self.bias)
        weight, bias = self.weight[outputs][..., inputs].permute(0, 3, 1, 2), self.bias[outputs]
        if self.transposed:
            values = F.conv_transpose2d(maps.values, weight.transpose(0, 1), bias, self.stride)
        else:
            values = F.conv2d(maps.values, weight, bias, self.stride, self.padding)
        return LiveMap(values.relu_(), outputs)


def _convolutions(layers: nn.Module) -> list[_LiveConv]:
    return [_LiveConv(m) for m in layers.modules() if isinstance(m, nn.Conv2d | nn.ConvTranspose2d)]


def _through(layers: Sequence[_LiveConv], maps: LiveMap) -> LiveMap:
    for layer in layers:
        maps = layer(maps)
    return maps


class LiveNetwork:
    """A backbone without residual stages, and its neck. Their batch norms have to be folded."""

    def __init__(self, backbone: Backbone, neck: nn.Module) -> None:
        self._stages = [_convolutions(stage) for stage in backbone.stages]
        self._first = next(m for m in backbone.modules() if isinstance(m, nn.Conv2d))
        del self._stages[0][0]
        self._ups = [_convolutions(up)[0] for up in backbone.ups]
        self._neck = _convolutions(neck)

    def __call__(self, inputs: torch.Tensor, size: tuple[int, int]) -> LiveMap:
        """`size` is the part of the backbone's output that lies on the grid."""
        maps = LiveMap(self._first(inputs).relu_())  # noise can make the inputs negative
        values, channels, first = [], [], 0
        for stage, up in zip(self._stages, self._ups, strict=True):
            maps = _through(stage, maps)
            raised = up(maps)
            values.append(raised.values[:, :, : size[0], : size[1]])
            assert raised.channels is not None
            channels.append(raised.channels + first)
            first += len(up.bias)
        return _through(self._neck, LiveMap(torch.cat(values, dim=1), torch.cat(channels)))
