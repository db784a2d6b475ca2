"""Over-the-air fusion of sparse voxel features for cooperative perception."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from airfusion_perception.fusion.agents import Agents
    from airfusion_perception.fusion.layer import AirFusion
    from airfusion_perception.fusion.medium import Medium
    from airfusion_perception.fusion.report import Exchange
    from airfusion_perception.fusion.scheme import FeatureScheme, Scheme

__all__ = ["Agents", "AirFusion", "Exchange", "FeatureScheme", "Medium", "Scheme"]
__version__ = "0.2.0"

_HOMES = {
    "Agents": "fusion.agents",
    "AirFusion": "fusion.layer",
    "Exchange": "fusion.report",
    "FeatureScheme": "fusion.scheme",
    "Medium": "fusion.medium",
    "Scheme": "fusion.scheme",
}


def __getattr__(name: str) -> Any:
    # Imported on demand, so that the solver and `--help` do not wait for torch.
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
