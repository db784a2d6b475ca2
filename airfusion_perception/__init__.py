"""Over-the-air fusion of sparse voxel features for cooperative perception."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from airfusion_perception.api.comparing import compare as compare
    from airfusion_perception.api.evaluating import evaluate as evaluate
    from airfusion_perception.api.frames import Frame as Frame
    from airfusion_perception.api.frames import Frames as Frames
    from airfusion_perception.api.frames import make_frame as make_frame
    from airfusion_perception.api.frames import open_dataset as open_dataset
    from airfusion_perception.api.model import Model as Model
    from airfusion_perception.api.model import load_model as load_model
    from airfusion_perception.api.perceiving import Perception as Perception
    from airfusion_perception.api.perceiving import perceive as perceive
    from airfusion_perception.api.training import train as train
    from airfusion_perception.fusion.agents import Agents as Agents
    from airfusion_perception.fusion.exchange import Exchange as Exchange
    from airfusion_perception.fusion.scheme import FeatureScheme as FeatureScheme
    from airfusion_perception.fusion.scheme import Scheme as Scheme
    from airfusion_perception.link.digital import DigitalLink as DigitalLink
    from airfusion_perception.link.layer import AirFusion as AirFusion
    from airfusion_perception.model.backbones.base import Backbone as Backbone
    from airfusion_perception.model.encoders.base import Encoder as Encoder
    from airfusion_perception.model.heads.base import Head as Head
    from airfusion_perception.model.network import Network as Network
    from airfusion_perception.protocol.power_rules import PowerRule as PowerRule
    from airfusion_perception.protocol.power_rules import Uplinks as Uplinks
    from airfusion_perception.radio.channels.base import Channel as Channel
    from airfusion_perception.radio.channels.flat import Awgn as Awgn
    from airfusion_perception.radio.channels.flat import EqualLoss as EqualLoss
    from airfusion_perception.radio.channels.flat import Rayleigh as Rayleigh
    from airfusion_perception.radio.channels.flat import Rician as Rician
    from airfusion_perception.radio.channels.recorded import Recorded as Recorded
    from airfusion_perception.radio.channels.sidelink import Sidelink as Sidelink
    from airfusion_perception.radio.channels.tdl import Tdl as Tdl
    from airfusion_perception.radio.channels.v2v import V2v as V2v
    from airfusion_perception.radio.medium import Medium as Medium

__version__ = "0.3.0"

_EXPORTS = {
    "api.comparing": ("compare",),
    "api.evaluating": ("evaluate",),
    "api.frames": ("Frame", "Frames", "make_frame", "open_dataset"),
    "api.model": ("Model", "load_model"),
    "api.perceiving": ("Perception", "perceive"),
    "api.training": ("train",),
    "fusion.agents": ("Agents",),
    "link.digital": ("DigitalLink",),
    "link.layer": ("AirFusion",),
    "model.network": ("Network",),
    "model.encoders.base": ("Encoder",),
    "model.backbones.base": ("Backbone",),
    "model.heads.base": ("Head",),
    "radio.medium": ("Medium",),
    "fusion.exchange": ("Exchange",),
    "fusion.scheme": ("FeatureScheme", "Scheme"),
    "protocol.power_rules": ("PowerRule", "Uplinks"),
    "radio.channels.base": ("Channel",),
    "radio.channels.flat": ("Awgn", "EqualLoss", "Rayleigh", "Rician"),
    "radio.channels.recorded": ("Recorded",),
    "radio.channels.sidelink": ("Sidelink",),
    "radio.channels.tdl": ("Tdl",),
    "radio.channels.v2v": ("V2v",),
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    # Imported on demand, so that the solver and `--help` do not wait for torch.
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
