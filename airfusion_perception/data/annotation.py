"""The pose of an agent's LiDAR, and the vehicles that are labelled for it."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

_LARGEST = 1e9  # far beyond map coordinates, and small enough that no product overflows


@dataclass(frozen=True)
class Remark:
    """A warning that something in a file was assumed or ignored. Similar files share the `text`."""

    path: str
    text: str


def remark_sentences(remarks: Iterable[Remark]) -> list[str]:
    """One warning for each distinct text, which names the first file and counts the others."""
    paths: dict[str, set[str]] = {}
    for remark in remarks:
        paths.setdefault(remark.text, set()).add(remark.path)
    return [
        f"{min(own)}{f' and {len(own) - 1} more' if len(own) > 1 else ''}: {text}."
        for text, own in sorted(paths.items())
    ]


@dataclass(frozen=True)
class Annotation:
    """One agent's LiDAR pose and its N labelled vehicles at one time, in metres."""

    lidar_pose: NDArray  # [4, 4], sensor to world
    ids: tuple[str, ...] = ()  # agents that list the same vehicle give it the same id
    poses: NDArray = field(default_factory=lambda: np.empty((0, 4, 4)))  # box centre to world
    sizes: NDArray = field(default_factory=lambda: np.empty((0, 3)))  # length, width, height
    labelled: bool = True  # False if there are no labels, as opposed to an empty list of them
    remarks: tuple[Remark, ...] = ()


def finite_numbers(values: Any) -> NDArray:
    """The values as floats, or an empty array if they are not all finite numbers."""
    try:
        numbers = np.array(values, dtype=np.float64)
    except (ValueError, TypeError, OverflowError):
        return np.empty(0)
    return numbers if (np.abs(numbers) < _LARGEST).all() else np.empty(0)


def is_rigid(pose: NDArray) -> bool:
    """Whether this is a 4 x 4 rigid transform: a rotation and a translation."""
    return (
        pose.shape == (4, 4)
        and np.allclose(pose[:3, :3] @ pose[:3, :3].T, np.eye(3), atol=0.01)
        and np.allclose(pose[3], [0, 0, 0, 1])
    )
