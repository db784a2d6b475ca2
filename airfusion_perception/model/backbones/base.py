"""`Backbone`, the base class for the detector's slot `model.backbone`."""

from abc import ABC, abstractmethod

import torch
from torch import nn

from airfusion_perception.model.maps import Maps, map_shape


class Backbone(nn.Module, ABC):
    """The part of the built-in detector that the ego runs on its fused map.

    A subclass is constructed as `Class(channels, config)`, where `channels` is the number of
    channels of that map. It has to set `width`.

    Attributes:
        width: The number of channels of the output.
        stride: The side of an output cell, in input cells.
        coarsest_stride: The largest stride within the backbone, if that exceeds `stride`. The
            input's height and width are padded to a multiple of it.

    Examples:
        >>> import torch
        >>> import airfusion_perception as af
        >>> class OneLayer(af.Backbone):
        ...     width, stride = 32, 2
        ...     def __init__(self, channels, config):
        ...         super().__init__()
        ...         self.conv = torch.nn.Conv2d(channels, self.width, 7, self.stride, padding=3)
        ...     def forward(self, maps):
        ...         return self.conv(maps).relu()
    """

    width: int
    stride: int = 1
    coarsest_stride: int = 1
    # The radius of the receptive field in input cells, if it is known
    receptive_radius: int | None = None

    @abstractmethod
    def forward(self, maps: torch.Tensor) -> torch.Tensor:
        """Maps [B, channels, H, W] -> [B, width, H / stride, W / stride]."""

    def run_batch(self, fused: Maps) -> Maps:
        """Run on the ego's sparse maps."""
        height, width = map_shape(fused.grid, self.stride)
        maps = self(fused.dense(max(self.stride, self.coarsest_stride)))
        return Maps(fused.grid, fused.frames, maps[:, :, :height, :width])
