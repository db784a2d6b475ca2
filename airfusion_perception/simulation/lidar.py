"""A spinning LiDAR with the pattern, noise and intensity of OPV2V's."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.common.errors import InputError
from airfusion_perception.data.cloud import range_intensity
from airfusion_perception.simulation.mesh import Mesh, join

RANGE_M = 120.0
NOISE_M = 0.02
DROPPED_SHARE = 0.1
RAYS_PER_RING = {32: 1563, 64: 1016}


@dataclass(frozen=True)
class Lidar:
    rings: int
    upper_deg: float = 2.0
    lower_deg: float = -25.0

    def directions(self) -> NDArray:
        up = np.radians(np.linspace(self.upper_deg, self.lower_deg, self.rings))[:, None]
        around = np.linspace(-np.pi, np.pi, RAYS_PER_RING[self.rings], endpoint=False)
        rays = np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)
        return np.stack(np.broadcast_arrays(*rays), axis=-1).reshape(-1, 3)


class RayCaster:
    """The meshes of one instant, ready to be scanned."""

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
        self._scene = rtcore_scene.EmbreeScene()
        mesh_construction.TriangleMesh(
            self._scene, world.vertices.astype(np.float32), world.triangles.astype(np.int32)
        )

    def scan(
        self, rng: np.random.Generator, lidar: Lidar, pose: NDArray
    ) -> tuple[NDArray, NDArray]:
        """The cloud [N, 4] in the sensor's frame, and the indices of the meshes that were hit."""
        rays = lidar.directions()
        rays = rays[rng.random(len(rays)) >= DROPPED_SHARE]
        origins = np.tile(pose[:3, 3].astype(np.float32), (len(rays), 1))
        hits = self._scene.run(origins, (rays @ pose[:3, :3].T).astype(np.float32), output=1)
        hit = (hits["primID"] >= 0) & (hits["tfar"] < RANGE_M)
        points = rays[hit] * (hits["tfar"][hit] + rng.normal(0, NOISE_M, hit.sum()))[:, None]
        cloud = np.column_stack([points, range_intensity(points)]).astype(np.float32)
        return cloud, np.unique(self._owner[hits["primID"][hit]])
