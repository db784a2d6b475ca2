"""AirFusion as a layer for other people's models, on dense maps."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from numpy.typing import ArrayLike, NDArray
from torch import nn

from airfusion_perception.common.errors import InputError
from airfusion_perception.features.pooling import NON_NEGATIVE
from airfusion_perception.features.received import ReceivedFeatures
from airfusion_perception.features.statistics import FeatureStatistics
from airfusion_perception.features.voxels import Voxels
from airfusion_perception.fusion.agents import Agents
from airfusion_perception.fusion.exchange import LinkReport
from airfusion_perception.link.inputs import (
    checked_features,
    checked_record_len,
    checked_scores,
)
from airfusion_perception.link.layer_radio import frame_media, layer_radio
from airfusion_perception.link.scale import agree_on_scale
from airfusion_perception.radio.channels.base import Channel
from airfusion_perception.radio.medium import Medium
from airfusion_perception.schemes import find_scheme


class AirFusion(nn.Module):
    """Fuses the agents' feature maps over the air.

    A cell whose features are all zero is empty and is not sent. The layer is differentiable in
    the features of the other cells, with the schedule and the power taken as given.

    Without `calibrate`, the agents agree on the features' scale in each frame, which costs two
    short messages. With `link="paper"` senders take every symbol to have unit power, as the paper
    does, so they can exceed their budget. `power_control="variance"` keeps it in every block.

    Args:
        power_dbm: each agent's budget per OFDM symbol.
        scheme: any `scheme` of the commands but `late` and `early`.
        pooling: `mean`, `count_mean`, `max`, `sqrt`, `geometric` or `weighted`.
        channel: `rician`, `rayleigh`, `awgn`, `tdl`, `v2v`, `sidelink`, or a `Channel`.
        link: `paper`, the ideal link, or `fast`, on which control and pilots cross the channel.
        seed: makes every call draw the same channels and noise. With None they follow
            `torch.manual_seed`.
        **link_settings: changes to the link, such as `iq=True` or `power_rule="mmse"`.

    Attributes:
        reports: for each frame of the last call, its `ledger`, `airtime_ms`, `control_ms`,
            `protocol` and `superposed_share`, and each block's planned `snr` and `measured_snr`.

    Examples:
        >>> import airfusion_perception as af
        >>> import torch
        >>> features = torch.rand(5, 64, 20, 40) * (torch.rand(5, 1, 20, 40) < 0.1)
        >>> layer = af.AirFusion(power_dbm=20, scheme="greedy", pooling="mean")
        >>> layer(features, record_len=[3, 2]).shape, len(layer.reports)
        (torch.Size([2, 64, 20, 40]), 2)
    """

    def __init__(
        self,
        power_dbm: float = 20.0,
        scheme: str = "greedy",
        pooling: str = "mean",
        *,
        channel: str | Channel = "rician",
        link: str = "paper",
        seed: int | None = None,
        **link_settings: Any,
    ) -> None:
        super().__init__()
        if (sends := find_scheme(scheme).sends) in ("boxes", "points"):
            raise InputError(
                f"scheme={scheme} sends {sends}, not features, so it is no fusion layer."
            )
        self.radio = layer_radio(scheme, power_dbm, channel, link, link_settings, pooling=pooling)
        self.seed = seed
        self.statistics = FeatureStatistics()
        self.reports: list[LinkReport] = []

    def calibrate(self, features: torch.Tensor) -> None:
        """Measure mu, sigma and the digital schemes' range once, on typical maps [N, C, H, W].

        They go into the state dict. The agents then need not agree on a scale in each frame, and
        spend no power on the features' mean.

        Raises:
            ValueError: If the maps have another shape, are not finite, or are all empty.
        """
        checked_features(features)
        if not features.isfinite().all():
            raise InputError("calibrate needs finite features, and got NaN or infinity.")
        rows = features.movedim(1, -1).flatten(0, -2)
        rows = rows[rows.ne(0).any(dim=1)]
        if rows.numel() < 2:
            raise InputError("calibrate needs features that are not zero. These maps are empty.")
        self.statistics.calibrate(rows)

    @torch.compiler.disable  # the protocol runs in NumPy, and its shapes depend on the data
    def forward(
        self,
        features: torch.Tensor,
        record_len: torch.Tensor | Sequence[int],
        positions: torch.Tensor | ArrayLike | None = None,
        scores: torch.Tensor | None = None,
    ) -> torch.Tensor:
        """Fuse each frame's maps.

        Args:
            features: [N, C, H, W], the maps of all agents of all frames, each frame's ego first.
            record_len: The number of agents in each frame. They add up to N.
            positions: [N, 3], the antennas in metres. `v2v` and `sidelink` need them.
            scores: [N, H, W], from 0 to 1: how likely each cell holds an object. With them a helper
                sends only the cells that reach `threshold`, and the best first if
                `airtime_budget_ms` or `deadline_ms` leaves no time for all.

        Returns:
            [len(record_len), C, H, W], one fused map for each frame.

        Raises:
            ValueError: If an argument has the wrong type or shape, or a value out of range.
        """
        sizes = checked_record_len(record_len, len(checked_features(features)))
        score_maps = None if scores is None else checked_scores(scores, features)
        frames = frame_media(self.radio, self.seed, sizes, positions, scores is not None)
        self._check_pooling(features)
        precise = features.to(torch.promote_types(features.dtype, torch.float32)).flatten(2)
        self.reports = []
        fused = [
            self._fuse(precise[frame], None if score_maps is None else score_maps[frame], medium)
            for frame, medium in frames
        ]
        return torch.stack(fused).unflatten(2, features.shape[2:]).to(features.dtype)

    def _fuse(self, maps: torch.Tensor, scores: NDArray | None, medium: Medium) -> torch.Tensor:
        """One frame: maps [K, C, cells] and scores [K, cells] -> [C, cells]."""
        scheme, occupied = self.radio.protocol, maps.ne(0).any(dim=1).nonzero(as_tuple=True)
        agent, cell = (index.cpu().numpy() for index in occupied)
        score = None if scores is None else scores[agent, cell]
        voxels = Voxels(len(maps), agent, cell, maps[occupied[0], :, occupied[1]], score, score)
        agents = Agents(voxels, tuple(range(1, len(maps))), maps.shape[2], "mean", self.statistics)
        agents, dropped_out = agree_on_scale(scheme, agents, medium)
        exchange = scheme.exchange(agents, medium)
        exchange = replace(exchange, left_out=tuple(sorted(exchange.left_out + dropped_out)))
        self.reports.append(LinkReport.of(exchange, medium, scheme.family == "over the air"))
        assert isinstance(exchange.received, ReceivedFeatures)
        pooled = exchange.received.pooled()
        empty = maps.new_zeros(maps.shape[1:])
        return empty.index_copy(1, voxels.on_device(pooled.cell), pooled.values.T)

    def _check_pooling(self, features: torch.Tensor) -> None:
        pooling = self.radio.link.pooling
        exact_max = pooling == "max" and self.radio.protocol.family != "over the air"
        if pooling in NON_NEGATIVE and not exact_max and bool((features < 0).any()):
            raise InputError(
                f"pooling={pooling} needs non-negative features here. Put a ReLU before the layer."
            )

    def extra_repr(self) -> str:
        radio = self.radio
        return f"power_dbm={radio.power_dbm}, scheme={radio.scheme}, pooling={radio.link.pooling}"
