"""A LiDAR cloud from a PCD or `.bin` file, with its intensity on one scale."""

import os
import re
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.common.errors import DamagedFileError
from airfusion_perception.data.clouds import columns
from airfusion_perception.data.clouds.kitti_bin import read_flat_cloud
from airfusion_perception.data.clouds.pcd import read_pcd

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

    points: NDArray  # float32 [N, 4], with finite x, y and z, and NaN for a missing intensity
    scale: float  # the intensity that stands for 1, or 0 if the file's types do not tell
    remark: str = ""

    def likely_scale(self) -> float:
        """The file's own scale, or the smallest usual one that holds nearly all the intensities."""
        if self.scale:
            return self.scale
        values = self.points[:, 3].copy()
        glints = 0.01 * np.count_nonzero(values > 0)
        fitting = (s for s in _SCALES if np.count_nonzero(values > _HEADROOM * s) <= glints)
        return next(fitting, _SCALES[-1])

    def rescale(self, scale: float) -> tuple[NDArray, list[str]]:
        """Bring the intensity from [0, `scale`] to [0, 1], in place.

        Returns the points, and what had to be guessed.
        """
        cloud, remarks = self.points, [self.remark] if self.remark else []
        missing, negative = columns.divide_intensity(cloud, np.float32(scale))
        if negative > 0.01 * len(cloud):
            remarks.append("it has negative intensities, which are read as 0")
        if missing:
            bad = np.isnan(cloud[:, 3])
            cloud[bad, 3] = range_intensity(cloud[bad, :3].astype(np.float64))
            what = "it has no intensity" if bad.all() else "some intensities are not finite"
            remarks.append(f"{what}, so OPV2V's exp(-0.004 range) is used")
        return cloud, remarks


def read_cloud(path: str | os.PathLike[str]) -> NDArray:
    """Read a PCD or `.bin` file as float32 [N, 4]: x, y, z and intensity in [0, 1].

    Points with no finite position are dropped. Raises a `ValueError` that names the file if it
    cannot be read.

    Examples:
        >>> import numpy as np
        >>> from airfusion_perception.data import read_cloud
        >>> np.array([[10, 2, -1, 0.5], [np.nan, 0, 0, 0]], np.float32).tofile("scan.bin")
        >>> read_cloud("scan.bin").tolist()
        [[10.0, 2.0, -1.0, 0.5]]
    """
    cloud, remark = read_cloud_with_remark(Path(path))
    if remark:
        warnings.warn(f"{path}: {remark}", IntensityWarning, stacklevel=2)
    return cloud


def read_cloud_with_remark(path: Path) -> tuple[NDArray, str]:
    """One cloud on its own scale, and the rules that made its intensity if any were needed."""
    stored = read_stored_cloud(path)
    scale = stored.likely_scale()
    cloud, remarks = stored.rescale(scale)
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
    for axis, field in enumerate("xyz"):
        columns.copy(fields[field], cloud, axis)
    if name == "intensity" or (name and (colour is None or (fields[name] != 0).any())):
        columns.copy(fields[name], cloud, 3)
        scale = 255.0 if fields[name].dtype == np.uint8 else 0.0
    elif colour is not None:
        columns.copy_red(colour, cloud)
    else:
        cloud[:, 3] = np.nan
    if not columns.all_finite(cloud.ravel()):
        cloud = cloud[np.isfinite(cloud[:, :3]).all(axis=1)]
        cloud[~np.isfinite(cloud[:, 3]), 3] = np.nan  # a quiet one, whatever bits the file had
    return StoredCloud(cloud, scale, remark)


def _fields(path: Path) -> tuple[dict[str, NDArray], str]:
    suffix = path.suffix.lower()
    if suffix in (".ply", ".npy", ".npz", ".las", ".laz", ".gz"):
        raise DamagedFileError(path, f"{suffix} clouds are not read. Save it as .pcd or .bin")
    if suffix != ".bin":
        return read_pcd(path), ""
    table = read_flat_cloud(path).T
    remark = f"it is read as rows of {len(table)} float32, with the intensity fourth"
    fields = dict(zip(("x", "y", "z", "intensity"), table, strict=False))
    return fields, remark if len(table) > 4 else ""


def range_intensity(points: NDArray) -> NDArray:
    """The intensity that OPV2V's LiDAR gives to points [N, 3] in its own frame."""
    return np.exp(-0.004 * np.linalg.norm(points, axis=1))
