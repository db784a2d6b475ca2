"""Checks of the arguments that a layer is called with."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from airfusion_perception.common.errors import InputError


def checked_features(features: Any) -> torch.Tensor:
    if not isinstance(features, torch.Tensor):
        raise InputError(
            f"features has to be a torch tensor [N, C, H, W], not {type(features).__name__}. "
            "Convert an array with torch.as_tensor."
        )
    if features.ndim != 4 or not features.is_floating_point() or 0 in features.shape[1:]:
        raise InputError(
            f"features has to be floats [N, C, H, W], not {features.dtype} {list(features.shape)}."
        )
    return features


def checked_record_len(record_len: Any, maps: int) -> list[int]:
    """The number of agents in each frame."""
    sizes = _as_array(record_len, "record_len")
    counts = sizes.ndim == 1 and sizes.size and sizes.dtype.kind in "iu" and (sizes > 0).all()
    if not counts or sizes.sum() != maps:
        raise InputError(
            f"record_len={sizes.tolist()} has to be a list of positive integers that add up to the "
            f"{maps} maps. For a single frame, pass [{maps}]."
        )
    return sizes.tolist()


def checked_positions(positions: Any, maps: int) -> NDArray:
    """The antennas [N, 3] in metres. Without positions, all are at the origin."""
    if positions is None:
        return np.zeros((maps, 3))
    antennas = _as_array(positions, "positions")
    if antennas.shape != (maps, 3) or antennas.dtype.kind not in "fiu":
        raise InputError(f"positions has to be [{maps}, 3] numbers, not {list(antennas.shape)}.")
    if not np.isfinite(antennas).all():
        raise InputError("positions has to be finite, and holds NaN or infinity.")
    return antennas.astype(float)


def checked_scores(scores: Any, features: torch.Tensor) -> NDArray:
    """Scores [N, H, W] or [N, 1, H, W] as an array [N, H * W]."""
    (maps, _, rows, columns), values = features.shape, _as_array(scores, "scores")
    if values.shape not in ((maps, rows, columns), (maps, 1, rows, columns)):
        raise InputError(f"scores has to be {[maps, rows, columns]}, not {list(values.shape)}.")
    if values.dtype.kind not in "fiub" or not ((values >= 0) & (values <= 1)).all():
        raise InputError("scores have to lie between 0 and 1. Put logits through a sigmoid.")
    return values.reshape(maps, -1).astype(float)


def _as_array(values: Any, name: str) -> NDArray:
    """A tensor on any device, an array, or a list of those."""
    if isinstance(values, torch.Tensor):
        on_host = values.detach().cpu()
        return (on_host.double() if values.is_floating_point() else on_host).numpy()
    if not isinstance(values, list | tuple):
        return np.asarray(values)
    parts = [_as_array(part, name) for part in values]
    if len({part.shape for part in parts}) > 1:
        raise InputError(f"{name} has rows of different lengths.")
    return np.array(parts)
