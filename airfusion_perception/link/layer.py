"""AirFusion as a layer for other people's models, on dense maps."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import nn

from airfusion_perception.common.errors import InputError, nearest
from airfusion_perception.common.seeds import seed_of
from airfusion_perception.features.pooling import NON_NEGATIVE
from airfusion_perception.features.received import ReceivedFeatures
from airfusion_perception.features.statistics import GuardedStatistics
from airfusion_perception.features.voxels import Voxels
from airfusion_perception.fusion.agents import Agents
from airfusion_perception.fusion.exchange import LinkReport
from airfusion_perception.link.settings import PAPER_LINK, LinkSettings, Radio
from airfusion_perception.radio.channels.base import Channel, Site
from airfusion_perception.radio.channels.flat import Awgn, Rayleigh, Rician
from airfusion_perception.radio.channels.sidelink import Sidelink
from airfusion_perception.radio.channels.tdl import Tdl
from airfusion_perception.radio.channels.v2v import V2v
from airfusion_perception.schemes import find_scheme

_CHANNELS: dict[str, Channel] = {
    "rician": Rician(),
    "rayleigh": Rayleigh(),
    "awgn": Awgn(),
    "tdl": Tdl(),
    "v2v": V2v(),
    "sidelink": Sidelink(),
}
_LINKS = {"paper": PAPER_LINK, "fast": LinkSettings()}


class AirFusion(nn.Module):
    """Fuses the agents' feature maps over the air.

    A cell whose features are all zero is empty and is not sent. The layer is differentiable in
    the features of the other cells, with the schedule and the power taken as given. It keeps
    the power budget whatever the size of the features, with or without `calibrate`.

    Args:
        power_dbm: each agent's budget per OFDM symbol.
        scheme: any `scheme` of the commands but `late` and `early`.
        pooling: `mean`, `count_mean`, `max`, `sqrt`, `geometric` or `weighted`.
        channel: `rician`, `rayleigh`, `awgn`, `tdl`, `v2v`, `sidelink`, or a `Channel`.
        link: `paper`, the ideal link, or `fast`, on which control and pilots cross the channel.
        seed: makes every call draw the same channels and noise. With None they follow
            `torch.manual_seed`.
        **link_settings: changes to the link, such as `iq=True`.

    Attributes:
        reports: for each frame of the last call, its `ledger`, `airtime_ms`, `control_ms`,
            and each block's planned `snr` and `measured_snr`.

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
        for name, value, choices in (("channel", channel, _CHANNELS), ("link", link, _LINKS)):
            if not isinstance(value, Channel) and value not in choices:
                raise InputError(f"{name}={value} is not a choice. {nearest(str(value), choices)}")
        self.radio = Radio.parse(
            {
                "scheme": scheme,
                "power_dbm": power_dbm,
                "link": _LINKS[link].replace(
                    **{"pooling": pooling, "selection": True} | link_settings
                ),
                "channel": _CHANNELS[channel] if isinstance(channel, str) else channel,
            }
        )
        for name in link_settings:
            if self.radio.ignores(f"link.{name}", scored=True):
                warnings.warn(f"{name} has no effect with scheme={scheme}.", stacklevel=2)
        self.seed = seed
        self.statistics = GuardedStatistics()
        self.reports: list[LinkReport] = []

    def calibrate(self, features: torch.Tensor) -> None:
        """Measure mu, sigma and the digital schemes' range once, on typical maps [N, C, H, W].

        They go into the state dict. No power is then spent on the features' mean.
        """
        rows = features.movedim(1, -1).flatten(0, -2)
        self.statistics.calibrate(rows[rows.ne(0).any(dim=1)])

    def forward(
        self,
        features: torch.Tensor,
        record_len: torch.Tensor | Sequence[int],
        positions: torch.Tensor | None = None,
        scores: torch.Tensor | None = None,
    ) -> torch.Tensor:
        """[sum(record_len), C, H, W], each frame's ego first -> [len(record_len), C, H, W].

        `positions` [sum(record_len), 3] are the antennas in metres. `v2v` and `sidelink` need them.

        `scores` [sum(record_len), H, W] say from 0 to 1 how likely each cell holds an object.
        With them a helper sends only the cells that reach `threshold`, and the best first if
        `airtime_budget_ms` or `deadline_ms` leaves no time for all.
        """
        sizes = torch.as_tensor(record_len).tolist()
        self._check(features, sizes, positions)
        score_maps = None if scores is None else _checked_scores(scores, features)
        if scores is None and self.radio.set_budget_ms is not None:
            raise InputError("airtime_budget_ms needs `scores` [N, H, W] to choose the cells by.")
        antennas = (
            np.zeros((len(features), 3))
            if positions is None
            else positions.detach().cpu().double().numpy()
        )
        seed = seed_of(int(torch.randint(2**62, ())) if self.seed is None else self.seed)
        precise = features.to(torch.promote_types(features.dtype, torch.float32))
        _, width, rows, columns = features.shape
        fused, self.reports = [], []
        ends = np.cumsum([0, *sizes])
        for number, frame in enumerate(map(slice, ends, ends[1:])):
            maps, places = precise[frame].flatten(2), antennas[frame]
            occupied = maps.ne(0).any(dim=1).nonzero(as_tuple=True)
            agent, cell = (index.cpu().numpy() for index in occupied)
            score = None if score_maps is None else score_maps[frame][agent, cell]
            voxels = Voxels(len(maps), agent, cell, maps[occupied[0], :, occupied[1]], score, score)
            helpers = tuple(range(1, len(maps)))
            agents = Agents(voxels, helpers, rows * columns, "mean", self.statistics)
            medium = self.radio.medium(Site(places), seed.child(number), scored=score is not None)
            exchange = self.radio.protocol.exchange(agents, medium)
            assert isinstance(exchange.received, ReceivedFeatures)
            pooled = exchange.received.pooled()
            fused.append(
                maps.new_zeros(width, rows * columns).index_copy(
                    1, voxels.on_device(pooled.cell), pooled.values.T
                )
            )
            self.reports.append(
                LinkReport.of(exchange, medium, self.radio.protocol.family == "over the air")
            )
        return torch.stack(fused).unflatten(2, (rows, columns)).to(features.dtype)

    def _check(self, features: torch.Tensor, sizes: Any, positions: torch.Tensor | None) -> None:
        if features.ndim != 4 or not features.is_floating_point():
            raise InputError(
                f"features has to be floats [N, C, H, W], "
                f"not {features.dtype} {list(features.shape)}."
            )
        counts = (
            isinstance(sizes, list) and sizes and all(isinstance(n, int) and n > 0 for n in sizes)
        )
        if not counts or sum(sizes) != len(features):
            raise InputError(
                f"record_len={sizes} has to be positive integers "
                f"that add up to the {len(features)} maps."
            )
        if positions is None and isinstance(self.radio.channel, V2v):
            raise InputError("This channel needs the antennas: pass positions [N, 3].")
        if positions is not None and positions.shape != (len(features), 3):
            raise InputError(
                f"positions has to be [{len(features)}, 3], not {list(positions.shape)}."
            )
        pooling = self.radio.link.pooling
        exact_max = pooling == "max" and self.radio.protocol.family != "over the air"
        if pooling in NON_NEGATIVE and not exact_max and bool((features < 0).any()):
            raise InputError(
                f"pooling={pooling} needs non-negative features here. Put a ReLU before the layer."
            )

    def extra_repr(self) -> str:
        radio = self.radio
        return f"power_dbm={radio.power_dbm}, scheme={radio.scheme}, pooling={radio.link.pooling}"


def _checked_scores(scores: torch.Tensor, features: torch.Tensor) -> NDArray:
    """Scores [N, H, W] or [N, 1, H, W] as an array [N, H * W]."""
    agents, _, rows, columns = features.shape
    if scores.shape not in ((agents, rows, columns), (agents, 1, rows, columns)):
        raise InputError(f"scores has to be {[agents, rows, columns]}, not {list(scores.shape)}.")
    values = scores.detach().double().flatten(1).cpu().numpy()
    if not ((values >= 0) & (values <= 1)).all():
        raise InputError("scores have to lie between 0 and 1. Put logits through a sigmoid.")
    return values
