"""The 2D backbone, and the neck between it and the head."""

from collections.abc import Sequence

import torch
from torch import nn
from torch.nn.utils.fusion import fuse_conv_bn_eval

from airfusion_perception.model.config import NeckLayer, Stage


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


class Backbone(nn.Module):
    """Strided stages, each brought back to the first one's stride, and joined as channels."""

    def __init__(self, inputs: int, stages: Sequence[Stage]) -> None:
        super().__init__()
        self.stages, self.ups = nn.ModuleList(), nn.ModuleList()
        self.stride = stages[0].stride  # of the output
        self.deepest_stride = 1
        self.reach = 0  # how many cells away an input can change an output, at most
        self.width = sum(stage.up_width for stage in stages)
        for stage in stages:
            layer = _residual_layer if stage.residual else conv_layer
            layers = layer(inputs, stage.width, stage.stride)
            for _ in range(stage.layers):
                layers += layer(stage.width, stage.width)
            self.stages.append(nn.Sequential(*layers))
            unstrided = 2 * stage.layers + 1 if stage.residual else stage.layers
            self.reach += self.deepest_stride * (1 + stage.stride * unstrided)
            self.deepest_stride *= stage.stride
            factor = self.deepest_stride // self.stride
            up = nn.ConvTranspose2d(stage.width, stage.up_width, factor, factor, bias=False)
            self.ups.append(nn.Sequential(*_activated(up)))
            inputs = stage.width
        self.reach += self.deepest_stride

    def forward(self, maps: torch.Tensor) -> torch.Tensor:
        joined = []
        for stage, up in zip(self.stages, self.ups, strict=True):
            maps = stage(maps)
            joined.append(up(maps))
        return torch.cat(joined, dim=1)


def make_neck(inputs: int, layers: Sequence[NeckLayer]) -> nn.Sequential:
    """OpenCOOD's shrink header and compressor are such layers. Each keeps the map's extent."""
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
