"""Ray casting, and a spinning LiDAR with the pattern, noise and intensity of OPV2V's."""

import importlib
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.common.errors import InputError
from airfusion_perception.data.clouds.reading import range_intensity
from airfusion_perception.simulation.mesh import Mesh, join

RANGE_M = 120.0
NOISE_M = 0.02
DROPPED_SHARE = 0.1
RAYS_PER_RING = {32: 1563, 64: 1016}


@dataclass(frozen=True)
class Echoes:
    """The rays of one sweep that hit a surface."""

    ray: NDArray  # [N] indices into the rays that were fired
    direction: NDArray  # [N, 3] in the sensor's frame
    range_m: NDArray  # [N]
    reflectivity: NDArray  # [N]
    cosine: NDArray  # [N], of the angle between the ray and the surface's normal


class Scanner(Protocol):
    """The interface of a simulated LiDAR."""

    def fire(self, rng: np.random.Generator) -> NDArray:
        """The unit directions [N, 3] of one sweep's rays."""

    def measure(self, rng: np.random.Generator, echoes: Echoes) -> tuple[NDArray, NDArray]:
        """The cloud [N, 4], and a mask of the echoes that became points."""


def ray_directions(up: NDArray, around: NDArray) -> NDArray:
    """Unit vectors [N, 3] from elevations and azimuths in radians, which broadcast."""
    rays = np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)
    return np.stack(np.broadcast_arrays(*rays), axis=-1).reshape(-1, 3)


@dataclass(frozen=True)
class Lidar:
    """OPV2V's LiDAR: evenly spaced rings, randomly dropped rays, and Gaussian range noise."""

    rings: int
    upper_deg: float = 2.0
    lower_deg: float = -25.0

    def directions(self) -> NDArray:
        up = np.radians(np.linspace(self.upper_deg, self.lower_deg, self.rings))[:, None]
        around = np.linspace(-np.pi, np.pi, RAYS_PER_RING[self.rings], endpoint=False)
        return ray_directions(up, around)

    def fire(self, rng: np.random.Generator) -> NDArray:
        rays = self.directions()
        return rays[rng.random(len(rays)) >= DROPPED_SHARE]

    def measure(self, rng: np.random.Generator, echoes: Echoes) -> tuple[NDArray, NDArray]:
        kept = echoes.range_m < RANGE_M
        range_m = echoes.range_m[kept] + rng.normal(0, NOISE_M, kept.sum())
        points = echoes.direction[kept] * range_m[:, None]
        return np.column_stack([points, range_intensity(points)]).astype(np.float32), kept


def simulator_available() -> bool:
    """Whether the simulator can run here. It needs embreex, which has no build for ARM Linux."""
    try:
        importlib.import_module("embreex.rtcore_scene")
    except ImportError:
        return False
    return True


class RayCaster:
    """Casts LiDAR rays at the meshes of one frame. Raises `InputError` without embreex."""

    def __init__(self, meshes: list[Mesh]) -> None:
        try:
            from embreex import mesh_construction, rtcore_scene
        except ImportError as error:
            raise InputError(
                f"The simulator needs embreex, which did not load here ({error}). Simulate on "
                "another machine and pass the folder as dataset=opv2v dataset.root=<folder>."
            ) from error
        world = join(meshes)
        self._owner = np.repeat(np.arange(len(meshes)), [len(m.triangles) for m in meshes])
        self._reflectivity = np.asarray(world.reflectivity)
        self._scene = rtcore_scene.EmbreeScene()
        mesh_construction.TriangleMesh(
            self._scene, world.vertices.astype(np.float32), world.triangles.astype(np.int32)
        )

    def scan(
        self, rng: np.random.Generator, lidar: Scanner, pose: NDArray
    ) -> tuple[NDArray, NDArray]:
        """The cloud [N, 4] in the sensor's frame, and the indices of the meshes that were hit."""
        rays = lidar.fire(rng)
        in_world = (rays @ pose[:3, :3].T).astype(np.float32)
        origins = np.tile(pose[:3, 3].astype(np.float32), (len(rays), 1))
        hits = self._scene.run(origins, in_world, output=1)
        ray = np.flatnonzero(hits["primID"] >= 0)
        triangle, normals = hits["primID"][ray], hits["Ng"][ray]
        facing = np.einsum("ij,ij->i", normals, in_world[ray])
        cosine = np.abs(facing) / np.sqrt(np.einsum("ij,ij->i", normals, normals))
        echoes = Echoes(ray, rays[ray], hits["tfar"][ray], self._reflectivity[triangle], cosine)
        cloud, kept = lidar.measure(rng, echoes)
        return cloud, np.unique(self._owner[triangle[kept]])
