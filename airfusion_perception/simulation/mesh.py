"""Triangle meshes, and the few shapes that a street is built from."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import ArrayLike, NDArray

from airfusion_perception.geometry.poses import transform_points

PLAIN_REFLECTIVITY = 0.3  # the default, for stone, bark and leaves


@dataclass(frozen=True)
class Mesh:
    """A triangle mesh in metres."""

    vertices: NDArray  # [N, 3]
    triangles: NDArray  # [T, 3] indices
    reflectivity: NDArray | float = PLAIN_REFLECTIVITY  # from 0 to 1, of all triangles or [T]

    def moved(self, pose: NDArray) -> "Mesh":
        """The mesh transformed by `pose` [4, 4]."""
        return Mesh(transform_points(pose, self.vertices), self.triangles, self.reflectivity)

    def painted(self, reflectivity: float) -> "Mesh":
        """The mesh with one reflectivity for all triangles."""
        return Mesh(self.vertices, self.triangles, reflectivity)


def join(meshes: Sequence[Mesh]) -> Mesh:
    """One mesh with the triangles of all `meshes`, in order."""
    starts = np.cumsum([0] + [len(mesh.vertices) for mesh in meshes[:-1]])
    return Mesh(
        np.concatenate([mesh.vertices for mesh in meshes]),
        np.concatenate([m.triangles + start for m, start in zip(meshes, starts, strict=True)]),
        np.concatenate([np.full(len(mesh.triangles), mesh.reflectivity) for mesh in meshes]),
    )


def sheet(vertices: NDArray) -> Mesh:
    """A surface through a lattice of vertices [A, B, 3]."""
    return Mesh(vertices.reshape(-1, 3), _lattice(*vertices.shape[:2]))


def loft(rings: NDArray) -> Mesh:
    """A closed body through cross-sections [A, B, 3]."""
    caps = np.broadcast_to(rings[[0, -1]].mean(axis=1, keepdims=True), (2, *rings.shape[1:]))
    capped = np.concatenate([caps[:1], rings, caps[1:]])
    return sheet(np.concatenate([capped, capped[:, :1]], axis=1))


def block(base: ArrayLike, size: ArrayLike, taper: float = 1.0) -> Mesh:
    """A cuboid that stands on `base`. Its top is `taper` times as large as its bottom."""
    square = np.array([[1, 1, 0], [-1, 1, 0], [-1, -1, 0], [1, -1, 0]]) / 2
    return loft(np.stack([square, square * taper + [0, 0, 1]]) * size + base)


def blob(rng: np.random.Generator, base: ArrayLike, size: ArrayLike, roughness: float) -> Mesh:
    """A lumpy ellipsoid that stands on `base`: a bush, a rock or the crown of a tree."""
    up, around = np.meshgrid(np.linspace(-1.1, 1.3, 5), np.arange(8) * np.pi / 4, indexing="ij")
    sphere = np.stack([np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)], -1)
    lumpy = sphere * rng.normal(1, roughness, (*up.shape, 1))
    return loft((lumpy + np.array([0, 0, 0.8])) / 2 * size + base)


def foliage(rng: np.random.Generator, base: ArrayLike, size: ArrayLike, leaves: int) -> Mesh:
    """A cloud of separate leaves, through which some rays pass."""
    centres = (rng.normal(0, 0.22, (leaves, 1, 3)) + np.array([0, 0, 0.5])) * size + base
    vertices = centres + rng.normal(0, 0.2, (leaves, 3, 3))
    return Mesh(vertices.reshape(-1, 3), np.arange(3 * leaves).reshape(-1, 3))


@cache
def _lattice(rows: int, columns: int) -> NDArray:
    corner = np.arange(rows * columns).reshape(rows, columns)[:-1, :-1].reshape(-1, 1)
    return (corner + np.array([0, 1, columns, 1, columns + 1, columns])).reshape(-1, 3)
