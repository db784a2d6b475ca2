"""A LiDAR cloud from a PCD file, with its intensity on one scale."""

import os
import warnings
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.common.errors import DamagedFileError
from airfusion_perception.data.pcd import read_pcd


class IntensityWarning(UserWarning):
    """A cloud's intensity was missing or on another scale, and a rule filled it in."""


def read_cloud(path: str | os.PathLike[str]) -> NDArray:
    """Read a PCD file as float32 [N, 4]: x, y, z and intensity in [0, 1]. Finite points only.

    Raises a `ValueError` that names the file if it cannot be read.
    """
    cloud, remark = read_cloud_with_remark(Path(path))
    if remark:
        warnings.warn(f"{path}: {remark}", IntensityWarning, stacklevel=2)
    return cloud


def read_cloud_with_remark(path: Path) -> tuple[NDArray, str]:
    """The cloud, and the rule that made its intensity if one was needed."""
    fields = read_pcd(path)
    if not {"x", "y", "z"} <= fields.keys():
        raise DamagedFileError(path, "it has no fields x, y and z")
    cloud = np.zeros((len(fields["x"]), 4), np.float32)
    colour = fields.get("rgb", fields.get("rgba"))
    with np.errstate(over="ignore", invalid="ignore"):
        cloud[:, 0], cloud[:, 1], cloud[:, 2] = fields["x"], fields["y"], fields["z"]
        if "intensity" in fields:
            cloud[:, 3] = fields["intensity"]
        elif colour is not None:
            cloud[:, 3] = (_packed(colour) >> 16).astype(np.uint8) / np.float32(255)
    finite = np.isfinite(cloud)
    if not finite.all():
        cloud = cloud[finite.all(axis=1)]
    remark = ""
    if "intensity" not in fields and colour is None and len(cloud):
        cloud[:, 3] = range_intensity(cloud[:, :3].astype(np.float64))
        remark = "it has no intensity, so OPV2V's exp(-0.004 range) is used"
    elif (top := cloud[:, 3].max(initial=0)) > 1:
        scale = 255 if top <= 255 else 65535
        cloud[:, 3] /= scale
        remark = f"its intensity goes above 1, so it is divided by {scale}"
    cloud[:, 3] = cloud[:, 3].clip(0, 1)
    return cloud, remark


def range_intensity(points: NDArray) -> NDArray:
    """The intensity that OPV2V's LiDAR gives to points [N, 3] in its own frame."""
    return np.exp(-0.004 * np.linalg.norm(points, axis=1))


def _packed(colour: NDArray) -> NDArray:
    """0xAARRGGBB, whether it was stored as an integer or as a float with the same bits."""
    if colour.dtype == np.float32:
        return np.ascontiguousarray(colour).view(np.uint32)
    if np.all((colour == np.round(colour)) & (np.abs(colour) < 2.0**32)):
        return colour.astype(np.int64)
    # A red byte under 128 makes a denormal float, which a cast may flush to zero.
    tiny = np.abs(colour) < 2.0**-126
    return np.where(
        tiny,
        np.round(colour * 2.0**149).astype(np.int64),
        colour.astype(np.float32).view(np.uint32),
    )
