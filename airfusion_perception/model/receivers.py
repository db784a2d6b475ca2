"""The receivers, which turn the ego's own and its received features into the rows of its map."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import nn

from airfusion_perception.features.received import Pooled, ReceivedFeatures
from airfusion_perception.model.config import ModelConfig
from airfusion_perception.model.maps import Rows

TRUST_FROM_DB, TRUST_FULL_DB = -16.0, -10.0


def _mlp(inputs: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(nn.Linear(inputs, 48), nn.ReLU(inplace=True), nn.Linear(48, outputs))


def _apply(network: nn.Module, inputs: torch.Tensor, pooled: Pooled) -> torch.Tensor:
    """Run `network`. For the empty voxels that naive AirComp sends, keep only the noise's effect.

    An empty cell of the map is 0, so the network's output for zero features is subtracted for
    those voxels. Otherwise naive AirComp would lose AP even with no noise.
    """
    rows = network(inputs)
    if pooled.count.all():
        return rows
    empty = torch.as_tensor(np.flatnonzero(pooled.count == 0), device=inputs.device)
    silent = inputs[empty]
    silent[:, : pooled.values.shape[1]] = 0
    return rows.index_add(0, empty, network(silent), alpha=-1)


def signal_share(snr: NDArray, count: NDArray | int) -> NDArray:
    """The share of a pooled value's power that is signal, for `count` senders: the Wiener gain."""
    return 1 / (1 + 1 / (snr.clip(1e-9, 1e9) * count**2))


class AwareReceiver(nn.Module):
    """Weighs each received voxel by a fixed function of its SNR, and adds it to the ego's own.

    Below `TRUST_FROM_DB` a voxel adds exactly nothing, so a dead link leaves the ego as if alone.
    """

    def __init__(self, config: ModelConfig) -> None:
        super().__init__()
        features, width = config.features, config.map_width
        self.own = _mlp(features, width)
        self.received = _mlp(features + 3, width)

    def forward(self, received: ReceivedFeatures) -> Rows:
        own, heard = received.own, received.without_own().pooled()
        count = heard.count.clip(1)
        # A voxel that was listed without features gets the lowest SNR that has full weight.
        listed_only = received.feature_snr == 0
        snr = np.where(listed_only, 10 ** (TRUST_FULL_DB / 10), received.feature_snr).clip(
            1e-9, 1e9
        )
        trust = np.interp(10 * np.log10(snr), [TRUST_FROM_DB, TRUST_FULL_DB], [0, 1])
        signal = signal_share(snr, count)
        side = own.on_device(np.column_stack([signal, np.sqrt(1 - signal), np.log(count), trust]))
        inputs = torch.cat([heard.values * side[:, :1].sqrt(), side[:, :3]], dim=1)
        arrived = _apply(self.received, inputs, heard) * side[:, 3:]
        rows = torch.cat([self.own(own.values), arrived])
        return np.r_[own.cell, heard.cell], rows


class LearnedReceiver(nn.Module):
    """Adds the received features to the ego's own, with a learned weight for each channel.

    The network sees a voxel's features, its SNR, its number of senders, and whether the ego sees
    that voxel too.
    """

    def __init__(self, config: ModelConfig) -> None:
        super().__init__()
        features, width = config.features, config.map_width
        self.own = _mlp(features, width)
        self.received = nn.Sequential(
            nn.Linear(features + 4, 96), nn.ReLU(inplace=True), nn.Linear(96, 2 * width), nn.GLU()
        )

    def forward(self, received: ReceivedFeatures) -> Rows:
        own, heard = received.own, received.without_own().pooled()
        count = heard.count.clip(1)
        signal = signal_share(received.feature_snr, count)
        seen = np.isin(heard.cell, own.cell)
        side = own.on_device(np.column_stack([signal, np.sqrt(1 - signal), np.log(count), seen]))
        inputs = torch.cat([heard.values * side[:, :1].sqrt(), side], dim=1)
        rows = torch.cat([self.own(own.values), _apply(self.received, inputs, heard)])
        return np.r_[own.cell, heard.cell], rows


class PooledReceiver(nn.Module):
    """The paper's receiver: it uses the pooled features whatever their SNR."""

    def __init__(self, config: ModelConfig) -> None:
        super().__init__()
        self.narrow = (
            nn.Identity() if config.receiver == "none" else _mlp(config.features, config.map_width)
        )

    def forward(self, received: ReceivedFeatures) -> Rows:
        pooled = received.pooled()
        return pooled.cell, _apply(self.narrow, pooled.values, pooled)
