"""One agent's YAML file: the pose of its LiDAR and the vehicles that it sees."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.common.errors import DamagedFileError
from airfusion_perception.data.safe_yaml import read_yaml
from airfusion_perception.geometry.poses import pose_matrix

_FIELDS = ("location", "center", "angle", "extent")
_LARGEST = 1e9  # far beyond map coordinates, and small enough that no product overflows


@dataclass(frozen=True)
class Annotation:
    lidar_pose: NDArray  # [4, 4], sensor to world
    ids: tuple[str, ...]
    poses: NDArray  # [N, 4, 4], of the boxes' centres
    sizes: NDArray  # [N, 3]


def read_annotation(path: Path) -> Annotation:
    content, last_line_ends = read_yaml(path)
    for key in ("lidar_pose", "vehicles"):
        if not isinstance(content, dict) or key not in content:
            raise DamagedFileError(path, f"it has no '{key}'; it may be cut short")
    vehicles = content["vehicles"] or {}
    if not isinstance(vehicles, dict):
        raise DamagedFileError(path, "'vehicles' does not map ids to vehicles")
    table = np.array([_vehicle(path, *item) for item in vehicles.items()]).reshape(-1, 4, 3)
    keys = [set(vehicle) for vehicle in vehicles.values()]
    if len(keys) > 1 and keys[-1] < keys[-2] and not last_line_ends:
        raise DamagedFileError(path, "it is cut short in its last vehicle")
    location, centre, angle, extent = table.transpose(1, 0, 2)
    return Annotation(
        lidar_pose=_lidar_pose(path, content["lidar_pose"]),
        ids=tuple(vehicles),
        poses=pose_matrix(np.hstack([location + centre, angle])),
        sizes=2 * np.abs(extent),
    )


def _numbers(values: Any) -> NDArray:
    """The values as floats, or an empty array if they are not all finite numbers."""
    try:
        numbers = np.array(values, dtype=np.float64)
    except (ValueError, TypeError):
        return np.empty(0)
    return numbers if (np.abs(numbers) < _LARGEST).all() else np.empty(0)


def _vehicle(path: Path, name: str, vehicle: Any) -> NDArray:
    fields = vehicle if isinstance(vehicle, dict) else {}
    numbers = _numbers([fields.get(field) for field in _FIELDS])
    if numbers.shape != (4, 3):
        field = next(field for field in _FIELDS if _numbers(fields.get(field)).shape != (3,))
        raise DamagedFileError(
            path, f"'{field}' of vehicle {name} is not three finite numbers; it may be cut short"
        )
    return numbers


def _lidar_pose(path: Path, values: Any) -> NDArray:
    pose = _numbers(values)
    if pose.shape == (6,):
        return pose_matrix(pose)
    if pose.shape == (4, 4):
        rotation = pose[:3, :3]
        if np.allclose(rotation @ rotation.T, np.eye(3), atol=0.01) and np.allclose(
            pose[3], [0, 0, 0, 1]
        ):
            return pose
    raise DamagedFileError(
        path, "'lidar_pose' is neither six finite numbers nor a rigid 4 x 4 matrix"
    )
