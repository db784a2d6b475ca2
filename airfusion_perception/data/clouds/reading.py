"""Reads a LiDAR cloud from a PCD, PLY, `.npy` or `.bin` file, and normalises its intensity."""

import os
import re
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.common.errors import DamagedFileError
from airfusion_perception.data.clouds import columns
from airfusion_perception.data.clouds.kitti_bin import read_kitti_bin
from airfusion_perception.data.clouds.npy import read_npy
from airfusion_perception.data.clouds.pcd import read_pcd
from airfusion_perception.data.clouds.ply import read_ply
from airfusion_perception.geometry.poses import transform_points

# Names of the intensity field by preference. Without one, the colour is used, as in OPV2V.
_INTENSITY_NAMES = tuple(
    map(re.compile, ("intensity", ".*intensit.*|i|int", ".*(reflect|remission).*|refl|signal"))
)
_SCALES = (1.0, 255.0, 65535.0)
_MAP_COORDINATE_M = 4000.0
_HEADROOM = 1.5  # calibrated intensities exceed their nominal maximum on road signs


class IntensityWarning(UserWarning):
    """A cloud's intensity was missing or on another scale, or its positions lost precision."""


@dataclass(frozen=True)
class StoredCloud:
    """A cloud whose intensity has not been normalised yet."""

    points: NDArray  # float32 [N, 4], with finite x, y and z, and NaN for a missing intensity
    scale: float  # the stored intensity that maps to 1, or 0 if the field's type does not imply it
    remark: str = ""
    # Subtracted from the positions, since float32 cannot hold map coordinates precisely
    origin: tuple[float, ...] = (0.0, 0.0, 0.0)

    def transform(self, matrix: NDArray | None = None) -> None:
        """Add the origin back to the points and apply `matrix` [4, 4], in place and in float64.

        Call it once, before `rescale`.
        """
        if matrix is not None or any(self.origin):
            positions = self.points[:, :3] + np.array(self.origin)
            self.points[:, :3] = (
                positions if matrix is None else transform_points(matrix, positions)
            )

    def likely_scale(self) -> float:
        """The file's own scale, or the smallest usual one that holds nearly all the intensities."""
        if self.scale:
            return self.scale
        values = self.points[:, 3].copy()
        outliers = 0.01 * np.count_nonzero(values > 0)
        fitting = (s for s in _SCALES if np.count_nonzero(values > _HEADROOM * s) <= outliers)
        return next(fitting, _SCALES[-1])

    def rescale(self, scale: float) -> tuple[NDArray, list[str]]:
        """Map the intensity from [0, `scale`] to [0, 1], in place.

        Returns the points [N, 4], and a remark for each assumption that was needed.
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
    """Read a PCD, PLY, `.npy` or `.bin` file as float32 [N, 4]: x, y, z and intensity in [0, 1].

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
    """A cloud [N, 4] normalised by its own scale, and a remark on any assumptions."""
    stored = read_stored_cloud(path)
    scale = stored.likely_scale()
    stored.transform()
    cloud, remarks = stored.rescale(scale)
    if not stored.remark and (step_m := _float32_step_m(stored.origin)):
        remarks.append(
            f"its map coordinates are rounded to {step_m:.2g} m as float32. A data set with "
            "dataset.cloud_frame=world keeps their precision"
        )
    if scale > 1:
        remarks.append(f"its intensity is not on a scale of 1, so it is divided by {scale:g}")
    return cloud, "; ".join(remarks)


def read_stored_cloud(path: Path) -> StoredCloud:
    """Read a cloud in any supported format. Raises `InputError` if the file is unusable."""
    fields, remark = _read_fields(path)
    if not {"x", "y", "z"} <= fields.keys():
        raise DamagedFileError(path, "it has no fields x, y and z")
    return cloud_from_fields(fields, remark)


def table_fields(table: NDArray) -> dict[str, NDArray]:
    """The columns of a table [N, 3 or more] as x, y, z and intensity."""
    return dict(zip(("x", "y", "z", "intensity"), table.T, strict=False))


def cloud_from_fields(fields: dict[str, NDArray], remark: str = "") -> StoredCloud:
    """Assemble a cloud from its columns [N], which include x, y and z."""
    name = next((n for names in _INTENSITY_NAMES for n in fields if names.fullmatch(n)), None)
    colour = fields.get("rgb", fields.get("rgba"))
    cloud, scale = np.empty((len(fields["x"]), 4), np.float32), 1.0
    origin = _local_origin([fields[axis] for axis in "xyz"])
    for axis, (field, offset) in enumerate(zip("xyz", origin, strict=True)):
        columns.copy(fields[field] - np.float64(offset) if offset else fields[field], cloud, axis)
    if name is None and colour is None and "red" in fields:
        name = "red"  # Open3D saves a PLY's colour as three fields
    if name == "intensity" or (name and (colour is None or (fields[name] != 0).any())):
        columns.copy(fields[name], cloud, 3)
        scale = 255.0 if fields[name].dtype == np.uint8 else 0.0
    elif colour is not None:
        columns.copy_red(colour, cloud)
    else:
        cloud[:, 3] = np.nan
    if not columns.all_finite(cloud.ravel()):
        cloud = cloud[np.isfinite(cloud[:, :3]).all(axis=1)]
        cloud[~np.isfinite(cloud[:, 3]), 3] = np.nan  # also replaces signalling NaNs
    if fields["x"].dtype == np.float32 and (step_m := _float32_step_m(origin)):
        rounded = (
            f"its map coordinates are stored as float32, which rounds them to {step_m:.2g} m. "
            "Save them as float64, or relative to the sensor"
        )
        remark = "; ".join(filter(None, (remark, rounded)))
    return StoredCloud(cloud, scale, remark, origin)


def _local_origin(positions: list[NDArray]) -> tuple[float, ...]:
    """A point near the cloud if it is in map coordinates such as UTM, and otherwise zeros."""
    origin = []
    for values in positions:
        sample = sorted(v for v in values[:: len(values) // 32 + 1].tolist() if 0 < abs(v) < 1e9)
        middle = sample[len(sample) // 2] if sample else 0.0
        origin.append(float(round(middle, -3)) if abs(middle) > _MAP_COORDINATE_M else 0.0)
    return tuple(origin)


def _float32_step_m(origin: tuple[float, ...]) -> float:
    """The resolution of float32 at `origin` if it is coarser than a LiDAR's noise, or else 0."""
    step_m = float(np.spacing(np.float32(max(map(abs, origin)))))
    return step_m if step_m > 0.02 else 0.0


def _read_fields(path: Path) -> tuple[dict[str, NDArray], str]:
    """The columns by lower-case name, and a remark if their meaning had to be assumed."""
    suffix, remark = path.suffix.lower(), ""
    if suffix in (".npz", ".las", ".laz", ".gz"):
        raise DamagedFileError(
            path, f"{suffix} clouds are not read. Save it as .pcd, .ply, .npy or .bin"
        )
    if suffix == ".ply":
        fields = read_ply(path)
    elif suffix in (".npy", ".bin"):
        array = read_npy(path) if suffix == ".npy" else read_kitti_bin(path)
        if array.dtype.names:
            fields = {name.lower(): array[name] for name in array.dtype.names}
        else:
            fields = table_fields(array)
            if (width := array.shape[1]) > 4:
                remark = (
                    f"it is read as rows of {width} {array.dtype.name}, with the intensity fourth"
                )
    else:
        return read_pcd(path), ""
    numeric = {n: v for n, v in fields.items() if v.ndim == 1 and v.dtype.kind in "fiu"}
    return {name: _native(values) for name, values in numeric.items()}, remark


def _native(values: NDArray) -> NDArray:
    """The values in a type that compiled code accepts."""
    if values.dtype.kind == "f" and values.dtype.itemsize not in (4, 8):
        return values.astype(np.float64)
    return values.astype(values.dtype.newbyteorder("="), copy=False)


def range_intensity(points: NDArray) -> NDArray:
    """The intensity [N] that OPV2V's LiDAR model gives to points [N, 3] in its own frame."""
    return np.exp(-0.004 * np.linalg.norm(points, axis=1))
