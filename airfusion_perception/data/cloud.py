"""A LiDAR cloud from a PCD or `.bin` file, with its intensity on one scale."""

import os
import re
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.common.errors import DamagedFileError
from airfusion_perception.data.flat_cloud import read_flat_cloud
from airfusion_perception.data.pcd import read_pcd

# In the order of preference, and before the colour, in which OPV2V keeps it
_INTENSITY_NAMES = tuple(
    map(re.compile, ("intensity", ".*intensit.*|i|int", ".*(reflect|remission).*|refl|signal"))
)
_SCALES = (1.0, 255.0, 65535.0)
_HEADROOM = 1.5  # calibrated intensities pass their nominal top on road signs


class IntensityWarning(UserWarning):
    """A cloud's intensity was missing or on another scale, and a rule filled it in."""


@dataclass(frozen=True)
class StoredCloud:
    """A cloud with its intensity as the file has it."""

    points: NDArray  # float32 [N, 4], with finite x, y and z
    scale: float  # the intensity that stands for 1, or 0 if the file's types do not tell
    remark: str = ""

    def likely_scale(self) -> float:
        """The smallest usual scale that holds nearly all the intensities."""
        values = self.points[:, 3]
        values = values[np.isfinite(values) & (values > 0)]
        return self.scale or next(
            (s for s in _SCALES if (values > _HEADROOM * s).sum() <= 0.01 * len(values)),
            _SCALES[-1],
        )

    def scaled(self, scale: float) -> tuple[NDArray, list[str]]:
        """The points with intensity / `scale` in [0, 1], and what had to be guessed."""
        cloud, remarks = self.points.copy(), [self.remark] if self.remark else []
        intensity = cloud[:, 3]
        bad = ~np.isfinite(intensity)
        intensity[bad] = 0
        if (intensity < 0).sum() > 0.01 * len(cloud):
            remarks.append("it has negative intensities, which are read as 0")
        intensity[:] = intensity.clip(0, scale) / np.float32(scale)
        if bad.any():
            intensity[bad] = range_intensity(cloud[bad, :3].astype(np.float64))
            what = "it has no intensity" if bad.all() else "some intensities are not finite"
            remarks.append(f"{what}, so OPV2V's exp(-0.004 range) is used")
        return cloud, remarks


def read_cloud(path: str | os.PathLike[str]) -> NDArray:
    """Read a PCD or `.bin` file as float32 [N, 4]: x, y, z and intensity in [0, 1].

    Points with no finite position are dropped. Raises a `ValueError` that names the file if it
    cannot be read.
    """
    cloud, remark = read_cloud_with_remark(Path(path))
    if remark:
        warnings.warn(f"{path}: {remark}", IntensityWarning, stacklevel=2)
    return cloud


def read_cloud_with_remark(path: Path) -> tuple[NDArray, str]:
    """One cloud on its own scale, and the rules that made its intensity if any were needed."""
    stored = read_stored_cloud(path)
    scale = stored.likely_scale()
    cloud, remarks = stored.scaled(scale)
    if scale > 1:
        remarks.append(f"its intensity is not on a scale of 1, so it is divided by {scale:g}")
    return cloud, "; ".join(remarks)


def read_stored_cloud(path: Path) -> StoredCloud:
    fields, remark = _fields(path)
    if not {"x", "y", "z"} <= fields.keys():
        raise DamagedFileError(path, "it has no fields x, y and z")
    name = next((n for names in _INTENSITY_NAMES for n in fields if names.fullmatch(n)), None)
    colour = fields.get("rgb", fields.get("rgba"))
    cloud, scale = np.empty((len(fields["x"]), 4), np.float32), 1.0
    with np.errstate(over="ignore", invalid="ignore"):
        cloud[:, 0], cloud[:, 1], cloud[:, 2] = fields["x"], fields["y"], fields["z"]
        if name == "intensity" or (name and (colour is None or fields[name].any())):
            cloud[:, 3], scale = fields[name], 255.0 if fields[name].dtype == np.uint8 else 0.0
        elif colour is not None:
            cloud[:, 3] = (_packed(colour) >> 16).astype(np.uint8) / np.float32(255)
        else:
            cloud[:, 3] = np.nan
    finite = np.isfinite(cloud)
    if not finite.all():
        cloud = cloud[finite[:, :3].all(axis=1)]
        cloud[~np.isfinite(cloud[:, 3]), 3] = np.nan  # a quiet one, whatever bits the file had
    return StoredCloud(cloud, scale, remark)


def _fields(path: Path) -> tuple[dict[str, NDArray], str]:
    suffix = path.suffix.lower()
    if suffix in (".ply", ".npy", ".npz", ".las", ".laz", ".gz"):
        raise DamagedFileError(path, f"{suffix} clouds are not read. Save it as .pcd or .bin")
    if suffix != ".bin":
        return read_pcd(path), ""
    columns = read_flat_cloud(path).T
    remark = f"it is read as rows of {len(columns)} float32, with the intensity fourth"
    fields = dict(zip(("x", "y", "z", "intensity"), columns, strict=False))
    return fields, remark if len(columns) > 4 else ""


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
