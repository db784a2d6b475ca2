"""The convolutional backbone of PointPillars."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import nn
from torch.nn.utils.fusion import fuse_conv_bn_eval

from airfusion_perception.model.backbones.base import Backbone
from airfusion_perception.model.config import ModelConfig, NeckLayer
from airfusion_perception.model.maps import Maps, map_shape


def conv_layer(inputs: int, outputs: int, stride: int = 1) -> list[nn.Module]:
    return _activated(nn.Conv2d(inputs, outputs, 3, stride, padding=1, bias=False))


def _activated(conv: nn.Conv2d | nn.ConvTranspose2d) -> list[nn.Module]:
    return [conv, nn.BatchNorm2d(conv.out_channels, eps=1e-3), nn.ReLU(inplace=True)]


class _ResidualBlock(nn.Module):
    """ResNet's basic block (He et al., 2016)."""

    def __init__(self, inputs: int, outputs: int, stride: int = 1) -> None:
        super().__init__()
        self.path = nn.Sequential(
            nn.Conv2d(inputs, outputs, 3, stride, padding=1, bias=False),
            nn.BatchNorm2d(outputs),
            nn.ReLU(inplace=True),
            nn.Conv2d(outputs, outputs, 3, padding=1, bias=False),
            nn.BatchNorm2d(outputs),
        )
        self.shortcut = nn.Sequential()
        if stride > 1 or inputs != outputs:
            projection = nn.Conv2d(inputs, outputs, 1, stride, bias=False)
            self.shortcut = nn.Sequential(projection, nn.BatchNorm2d(outputs))

    def forward(self, maps: torch.Tensor) -> torch.Tensor:
        return (self.path(maps) + self.shortcut(maps)).relu_()


def _residual_layer(inputs: int, outputs: int, stride: int = 1) -> list[nn.Module]:
    return [_ResidualBlock(inputs, outputs, stride)]


class DenseBackbone(Backbone):
    """PointPillars' backbone, followed by an optional neck.

    The output of each strided stage is upsampled to the first stage's stride, and all are
    concatenated.
    """

    def __init__(self, channels: int, config: ModelConfig) -> None:
        super().__init__()
        self.stages, self.ups = nn.ModuleList(), nn.ModuleList()
        self.first_stride, stride, radius = config.stages[0].stride, 1, 0
        for stage in config.stages:
            layer = _residual_layer if stage.residual else conv_layer
            layers = layer(channels, stage.width, stage.stride)
            for _ in range(stage.layers):
                layers += layer(stage.width, stage.width)
            self.stages.append(nn.Sequential(*layers))
            unstrided = 2 * stage.layers + 1 if stage.residual else stage.layers
            radius += stride * (1 + stage.stride * unstrided)
            stride *= stage.stride
            factor = stride // self.first_stride
            up = nn.ConvTranspose2d(stage.width, stage.up_width, factor, factor, bias=False)
            self.ups.append(nn.Sequential(*_activated(up)))
            channels = stage.width
        joined = sum(stage.up_width for stage in config.stages)
        self.neck = _make_neck(joined, config.neck)
        self.width = config.neck[-1].width if config.neck else joined
        self.stride = self.first_stride * math.prod(layer.stride for layer in config.neck)
        self.deepest_stride, self.coarsest_stride = stride, math.lcm(stride, self.stride)
        neck_radius = self.stride * sum(layer.kernel for layer in config.neck)
        self.receptive_radius = radius + stride + neck_radius

    def forward(self, maps: torch.Tensor, size: tuple[int, int] | None = None) -> torch.Tensor:
        """`size` is the part of the stages' output that is not padding."""
        joined = []
        for stage, up in zip(self.stages, self.ups, strict=True):
            maps = stage(maps)
            joined.append(up(maps))
        maps = torch.cat(joined, dim=1)
        return self.neck(maps[:, :, : size[0], : size[1]] if size else maps)

    def run_batch(self, fused: Maps) -> Maps:
        if torch.is_autocast_enabled(fused.values.device.type):  # it halves the dense map's memory
            fused = replace(fused, values=fused.values.bfloat16())
        maps = self(fused.dense(self.deepest_stride), map_shape(fused.grid, self.first_stride))
        return Maps(fused.grid, fused.frames, maps)


def _make_neck(inputs: int, layers: Sequence[NeckLayer]) -> nn.Sequential:
    """The convolutions after the stages, such as OpenCOOD's shrink header and compressor."""
    neck = nn.Sequential()
    for layer in layers:
        conv = nn.Conv2d(inputs, layer.width, layer.kernel, layer.stride, layer.kernel // 2)
        neck.append(nn.Sequential(*(_activated(conv) if layer.norm else [conv, nn.ReLU(True)])))
        inputs = layer.width
    return neck


def fold_batch_norms(network: nn.Module) -> None:
    """Merge each batch norm into the convolution before it. For a network in eval mode."""
    for layers in [module for module in network.modules() if isinstance(module, nn.Sequential)]:
        for i in range(1, len(layers)):
            conv, norm = layers[i - 1], layers[i]
            if isinstance(conv, nn.Conv2d | nn.ConvTranspose2d) and isinstance(
                norm, nn.BatchNorm2d
            ):
                layers[i - 1] = fuse_conv_bn_eval(conv, norm, isinstance(conv, nn.ConvTranspose2d))
                layers[i] = nn.Identity()
