"""`Encoder`, the base class for the detector's slot `model.encoder`."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import NDArray
from torch import nn

from airfusion_perception.data.pillars import Pillars
from airfusion_perception.geometry.grid import Grid
from airfusion_perception.model.encoders.pillar_net import PillarTensors
from airfusion_perception.model.labels import Labels, Losses

MIN_CANDIDATE_SCORE = 0.1  # a sparse model does no further work on a voxel with a lower score


class Encoded(NamedTuple):
    """An encoder's output for N pillars."""

    values: torch.Tensor  # [N, L]
    logits: torch.Tensor | None = None  # [N, passes], for lying on a vehicle; the last pass counts
    boxes: torch.Tensor | None = None  # [N, code], that vehicle's box, used only in training


class Encoder(nn.Module, ABC):
    """The part of the built-in detector that every agent runs before it sends.

    A subclass is constructed as `Class(config)`. `config.features` is the number L of features
    that it has to give for each pillar.

    Attributes:
        gives_scores: Set this to True if `forward` also returns logits. They are trained to say
            whether a pillar is part of a vehicle, and helpers select their voxels by them.
        absolute_positions: Set this to False if the encoder reads no intensity, and positions
            only relative to a pillar or a sensor. Training can then move and turn its crops freely.

    Examples:
        >>> import torch
        >>> import airfusion_perception as af
        >>> class MaxOfOffsets(af.Encoder):
        ...     absolute_positions = False
        ...     def __init__(self, config):
        ...         super().__init__()
        ...         self.linear = torch.nn.Linear(6, config.features)
        ...     def forward(self, pillars, grid):
        ...         return pillars.maximum(self.linear(pillars.offsets())).relu()
    """

    gives_scores: ClassVar[bool] = False
    absolute_positions: ClassVar[bool] = True
    signed_features: ClassVar[bool] = False

    @abstractmethod
    def forward(self, pillars: PillarTensors, grid: Grid) -> Any:
        """Encode the N occupied pillars of one or more agents.

        Args:
            pillars: Has the `points` [P, 4] in the ego's frame, and for each the index of its
                `pillar` [P]. Each pillar has a `count` of points [N], a `centre` [N, 3], an
                `agent` [N] and a `cell` [N]. `origins` [K, 3] are the agents' sensors. `offsets()`
                gives each point's offset from its pillar's mean and centre [P, 6], and
                `maximum(rows)` turns values [P, C] into each pillar's maximum [N, C].
            grid: Has `voxel_m`, `height` and `width`. A cell is `row * width + column`.

        Returns:
            The features [N, L]. With `gives_scores`, a pair of those and the logits [N].
        """

    def target_maker(self) -> Callable[[Pillars, Labels], Any]:
        """The function with which the data loader makes one sample's targets for this encoder."""
        return vehicle_mask

    def batch_losses(self, encoded: Encoded, targets: Sequence[Any]) -> Losses:
        """The encoder's own losses, which do not pass through the link."""
        if encoded.logits is None:
            return {}
        weights = torch.as_tensor(np.concatenate(targets)).to(encoded.logits)
        return {"selection": selection_loss(encoded.logits, weights)}


def vehicle_mask(pillars: Pillars, labels: Labels) -> NDArray:
    """1 for each pillar [N] that is part of a vehicle, and 0 for the others."""
    mask = np.zeros(len(pillars.cell), np.float32)
    mask[labels.pillar] = 1
    return mask


def selection_loss(logits: torch.Tensor, on_vehicle: torch.Tensor) -> torch.Tensor:
    """Cross-entropy of `logits` [N, passes]. `on_vehicle` [N] is a vehicle voxel's weight, else 0.

    A missed vehicle voxel costs AP and a false one only airtime, so misses count double.
    """
    positive = on_vehicle[:, None] > 0
    wanted = positive.to(logits).expand_as(logits)
    weights = torch.where(positive, 2 * on_vehicle[:, None], 1)
    loss = F.binary_cross_entropy_with_logits(logits, wanted, weights, reduction="sum")
    return 3 * loss / max(len(logits), 1)
