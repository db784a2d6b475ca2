"""A digital link as a layer, for models that need each agent's map separately."""

import warnings
from collections.abc import Sequence
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import nn

from airfusion_perception.common.errors import InputError
from airfusion_perception.fusion.exchange import LinkReport
from airfusion_perception.link.inputs import checked_features, checked_record_len, checked_scores
from airfusion_perception.link.layer_radio import frame_media, layer_radio
from airfusion_perception.link.maps import POOLING_SETTINGS, send_maps
from airfusion_perception.radio.channels.base import Channel
from airfusion_perception.schemes import find_scheme


class DigitalLink(nn.Module):
    """Sends each helper's feature map to the ego over a digital link, and does not fuse the maps.

    Put it in front of any fusion module, such as attention. The ego's own map passes unchanged.
    A helper's map is quantised, and its cells that miss the deadline are zero. A cell whose
    features are all zero is not sent. The gradient passes straight through the quantiser to the
    cells that arrive.

    In each frame the agents first agree on the quantiser's range, which costs two short messages.
    The channel, the link and their defaults are those of `AirFusion`.

    Args:
        power_dbm: Each agent's budget per OFDM symbol.
        bits: The bits for each feature, from 1 to 16. With None a helper takes the most, up to 4,
            with which it expects all of its cells to arrive in time.
        deadline_ms: The time for all messages of a frame. None is no limit.
        scheme: `digital_sparse`, `digital`, `perfect`, `ego_only` or a digital scheme of your own.
        channel: `rician`, `rayleigh`, `awgn`, `tdl`, `v2v`, `sidelink`, or a `Channel`.
        link: `paper`, the ideal link, or `fast`, on which control and pilots cross the channel.
        seed: Makes every call draw the same channels. With None they follow `torch.manual_seed`.
        **link_settings: Changes to the link, such as `threshold=0.1`.

    Attributes:
        reports: For each frame of the last call, its `ledger`, `airtime_ms`, `control_ms`,
            `cells_sent`, and the helpers that were `left_out` because nothing of theirs arrived.

    Examples:
        >>> import airfusion_perception as af
        >>> import torch
        >>> features = torch.rand(5, 64, 20, 40)
        >>> link = af.DigitalLink(power_dbm=20, bits=8, deadline_ms=10)
        >>> received = link(features, record_len=[3, 2])
        >>> received.shape, bool(link.reports[0].ledger.total_ms <= 10)
        (torch.Size([5, 64, 20, 40]), True)

        The maps of several scales share one deadline if they are given as a list:

        >>> fine, coarse = link([features, torch.rand(5, 128, 10, 20)], record_len=[3, 2])
    """

    def __init__(
        self,
        power_dbm: float = 20.0,
        bits: int | None = 8,
        deadline_ms: float | None = 10.0,
        *,
        scheme: str = "digital_sparse",
        channel: str | Channel = "rician",
        link: str = "paper",
        seed: int | None = None,
        **link_settings: Any,
    ) -> None:
        super().__init__()
        kind = find_scheme(scheme)
        if kind.family == "over the air":
            raise InputError(
                f"scheme={scheme} adds the agents' maps over the air, so the ego does not receive "
                "them separately. Use af.AirFusion for it, or scheme=digital_sparse."
            )
        if kind.sends in ("boxes", "points"):
            raise InputError(f"scheme={scheme} sends {kind.sends}, and this layer sends features.")
        for name in POOLING_SETTINGS:
            if link_settings.pop(name, None) is not None:
                warnings.warn(
                    f"{name} has no effect, since this layer does not fuse.", stacklevel=2
                )
        self.radio = layer_radio(
            scheme, power_dbm, channel, link, link_settings, bits=bits, deadline_ms=deadline_ms
        )
        self.seed = seed
        self.reports: list[LinkReport] = []

    @torch.compiler.disable  # the protocol runs in NumPy, and its shapes depend on the data
    def forward(
        self,
        features: torch.Tensor | Sequence[torch.Tensor],
        record_len: torch.Tensor | Sequence[int],
        scores: torch.Tensor | None = None,
        positions: torch.Tensor | ArrayLike | None = None,
    ) -> torch.Tensor | list[torch.Tensor]:
        """Send each frame's maps to its ego.

        Args:
            features: [N, C, H, W], the maps of all agents of all frames, each frame's ego first.
                A list of such tensors, with any C, H and W, is sent within one deadline.
            record_len: The number of agents in each frame. They add up to N.
            scores: [N, H, W], from 0 to 1: how likely each cell holds an object. With them a helper
                sends only the cells that reach `threshold`, and the best first. Without them it
                sends the strongest cells first. For a list, they have the size of its first map,
                and a cell of another map takes the highest score that it covers.
            positions: [N, 3], the antennas in metres. `v2v` and `sidelink` need them.

        Returns:
            Each agent's map as the ego has it, with the shape and type of `features`.

        Raises:
            ValueError: If an argument has the wrong type or shape, or a value out of range.
        """
        several = isinstance(features, list | tuple)
        maps = _checked_maps(features if several else [features])
        sizes = checked_record_len(record_len, len(maps[0]))
        if scores is not None:
            scores = torch.as_tensor(checked_scores(scores, maps[0]), device="cpu")
            scores = scores.unflatten(1, maps[0].shape[2:])
        frames = frame_media(self.radio, self.seed, sizes, positions, scores is not None)
        received, self.reports = [each.clone() for each in maps], []
        for frame, medium in frames:
            helpers = slice(frame.start + 1, frame.stop)
            own_scores = None if scores is None else scores[helpers]
            sent = send_maps([m[helpers] for m in maps], own_scores, self.radio.protocol, medium)
            self.reports.append(sent.report)
            for batch, arrived in zip(received, sent.maps, strict=True):
                batch[helpers] = arrived
        return received if several else received[0]

    def extra_repr(self) -> str:
        radio, link = self.radio, self.radio.link
        return f"power_dbm={radio.power_dbm}, bits={link.bits}, deadline_ms={link.deadline_ms}"


def _checked_maps(features: Any) -> list[torch.Tensor]:
    maps = list(map(checked_features, features))
    if len({len(each) for each in maps}) != 1:
        raise InputError(
            "features has to be a tensor [N, C, H, W] or a list of such tensors with the same N, "
            f"not the shapes {[list(each.shape) for each in maps]}."
        )
    return maps
