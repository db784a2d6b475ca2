"""Over-the-air fusion of sparse voxel features for cooperative perception."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from airfusion_perception.fusion.layer import AirFusion

__all__ = ["AirFusion"]
__version__ = "0.1.0"


def __getattr__(name: str) -> Any:
    # Imported on demand, so that the solver and `--help` do not wait for torch.
    if name == "AirFusion":
        from airfusion_perception.fusion.layer import AirFusion

        return AirFusion
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
