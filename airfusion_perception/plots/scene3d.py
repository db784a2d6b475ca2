"""A frame as one coloured cloud, with its boxes drawn in points so that any viewer shows them."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.colors import to_rgb
from numpy.typing import NDArray

from airfusion_perception.common.files import write_bytes
from airfusion_perception.geometry.boxes import corners
from airfusion_perception.plots.style import BLACK, BLUE, agent_colour

_EDGES = np.array(
    [(i + level, (i + 1) % 4 + level) for level in (0, 4) for i in range(4)]
    + [(i, i + 4) for i in range(4)]
)


@dataclass(frozen=True)
class Scene3d:
    points: NDArray  # [N, 3], right-handed, so that viewers show no mirror image
    colours: NDArray  # uint8 [N, 3]


def build_scene(
    clouds: Sequence[NDArray], truth: NDArray, detected: NDArray, right_handed: bool = False
) -> Scene3d:
    """Each agent's points in its colour, true boxes in black, and detections in blue.

    y is negated unless the data set is `right_handed`.
    """
    parts = [(cloud[:, :3], agent_colour(k)) for k, cloud in enumerate(clouds)]
    for boxes, colour in ((truth, BLACK), (detected, BLUE)):
        ends = corners(boxes)[:, _EDGES]
        parts.append((np.linspace(ends[:, :, 0], ends[:, :, 1], 60).reshape(-1, 3), colour))
    colours = np.repeat(
        [to_rgb(colour) for _, colour in parts], [len(points) for points, _ in parts], axis=0
    )
    return Scene3d(
        np.concatenate([points for points, _ in parts]) * [1, 1 if right_handed else -1, 1],
        np.round(255 * colours).astype(np.uint8),
    )


def write_ply(scene: Scene3d, path: Path) -> None:
    """Written here, since Open3D does not even import on a machine without graphics libraries."""
    vertices = np.empty(len(scene.points), [("xyz", "<f4", 3), ("rgb", "u1", 3)])
    vertices["xyz"], vertices["rgb"] = scene.points, scene.colours
    header = [
        "ply",
        "format binary_little_endian 1.0",
        f"element vertex {len(vertices)}",
        *(f"property float {axis}" for axis in "xyz"),
        *(f"property uchar {part}" for part in ("red", "green", "blue")),
        "end_header\n",
    ]
    write_bytes(path, "\n".join(header).encode() + vertices.tobytes())
