"""The radio of a layer: built from its keywords, and drawn anew for each frame of a call."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from airfusion_perception.common.errors import InputError, nearest
from airfusion_perception.common.seeds import seed_of
from airfusion_perception.link.inputs import checked_positions
from airfusion_perception.link.settings import PAPER_LINK, LinkSettings, Radio
from airfusion_perception.radio.channels.base import Channel, Site
from airfusion_perception.radio.channels.flat import Awgn, Rayleigh, Rician
from airfusion_perception.radio.channels.sidelink import Sidelink
from airfusion_perception.radio.channels.tdl import Tdl
from airfusion_perception.radio.channels.v2v import V2v
from airfusion_perception.radio.medium import Medium

_CHANNELS: dict[str, Channel] = {
    "rician": Rician(),
    "rayleigh": Rayleigh(),
    "awgn": Awgn(),
    "tdl": Tdl(),
    "v2v": V2v(),
    "sidelink": Sidelink(),
}
_LINKS = {"paper": PAPER_LINK, "fast": LinkSettings()}


def layer_radio(
    scheme: str,
    power_dbm: float,
    channel: str | Channel,
    link: str,
    link_settings: dict[str, Any],
    **arguments: Any,
) -> Radio:
    """The radio for a layer's keywords, with a warning for each of `link_settings` that it ignores.

    `arguments` are the link's settings that the layer has as named arguments.
    """
    for name, value, choices in (("channel", channel, _CHANNELS), ("link", link, _LINKS)):
        if not isinstance(value, Channel) and value not in choices:
            raise InputError(f"{name}={value} is not a choice. {nearest(str(value), choices)}")
    radio = Radio.parse(
        {
            "scheme": scheme,
            "power_dbm": power_dbm,
            "link": _LINKS[link].replace(**{"selection": True} | arguments | link_settings),
            "channel": _CHANNELS[channel] if isinstance(channel, str) else channel,
        }
    )
    for name in link_settings:
        if radio.ignores(f"link.{name}", scored=True):
            warnings.warn(f"{name} has no effect with scheme={scheme}.", stacklevel=3)
    return radio


def frame_media(
    radio: Radio, seed: int | None, sizes: Sequence[int], positions: Any, scored: bool
) -> list[tuple[slice, Medium]]:
    """For each frame of a batch with `sizes` agents, its rows in the batch and its channel.

    Without a `seed`, the channels follow `torch.manual_seed`.
    """
    antennas = checked_positions(positions, sum(sizes))
    if not scored and radio.set_budget_ms is not None:
        raise InputError("airtime_budget_ms needs `scores` [N, H, W] to choose the cells by.")
    if positions is None and isinstance(radio.channel, V2v):
        raise InputError("This channel needs the antennas: pass positions [N, 3].")
    drawn = seed_of(int(torch.randint(2**62, ())) if seed is None else seed)
    ends = np.cumsum([0, *sizes])
    return [
        (frame, radio.medium(Site(antennas[frame]), drawn.child(number), scored))
        for number, frame in enumerate(map(slice, ends, ends[1:]))
    ]
