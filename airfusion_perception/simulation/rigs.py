"""Which LiDAR each agent has, and where it is mounted."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.geometry.poses import transform_points
from airfusion_perception.simulation.land import Land
from airfusion_perception.simulation.lidar import Lidar, Scanner
from airfusion_perception.simulation.sensors import draw_narrow, draw_spinning
from airfusion_perception.simulation.traffic import Vehicle

Rng = np.random.Generator
Mast = tuple[Scanner, NDArray]  # a roadside unit's LiDAR and its pose [6]


@dataclass(frozen=True)
class Rig:
    """A LiDAR on a car."""

    lidar: Scanner
    mount_m: NDArray  # [3] in the car's frame
    tilt_deg: NDArray  # roll, yaw and pitch: small enough to be added to the car's angles

    def pose(self, car_pose: NDArray, car_matrix: NDArray) -> NDArray:
        """The LiDAR's pose [6], from the car's pose given both as [6] and as [4, 4]."""
        return np.r_[transform_points(car_matrix, self.mount_m), car_pose[3:] + self.tilt_deg]


def draw_physical_rig(rng: Rng, car: Vehicle, x_m: float) -> Rig:
    """Draw a spinning LiDAR that is slightly tilted, above the car's roof at `x_m`."""
    mount_m = np.array([x_m, 0, car.size[2] + rng.uniform(0.2, 0.65)])
    return Rig(draw_spinning(rng), mount_m, rng.normal(0, [0.6, 0, 0.6]))


def draw_mast(rng: Rng, land: Land, lidar: Lidar) -> Mast:
    """A spinning LiDAR on a mast at the edge of the main road."""
    x, y, ground = _mast_foot(rng, land)
    z = ground + rng.uniform(3.5, 5.5)
    device = Lidar(lidar.rings, rng.uniform(-1, 2), rng.uniform(-40, -25))
    return device, np.array([x, y, z, 0, rng.uniform(-180, 180), 0])


def draw_physical_mast(rng: Rng, land: Land) -> Mast:
    """Draw a roadside LiDAR. Most have a narrow field of view and look down at the street."""
    x, y, ground = _mast_foot(rng, land)
    if rng.random() < 0.3:
        lidar, height_m, pitch_deg = draw_spinning(rng), rng.uniform(2.5, 5), rng.normal(0, 2)
    else:
        lidar, height_m = draw_narrow(rng), rng.uniform(4, 7.5)
        pitch_deg = rng.uniform(0, 6) - lidar.elevations_deg[0]
    yaw_deg = np.degrees(np.arctan2(-y, -x)) + rng.normal(0, 15)
    return lidar, np.array([x, y, ground + height_m, rng.normal(0, 1), yaw_deg, pitch_deg])


def _mast_foot(rng: Rng, land: Land) -> tuple[float, float, float]:
    road = land.roads[0]
    along, across = rng.choice([-1, 1], 2) * [rng.uniform(8, 22), road.half_width_m + 0.5]
    x, y, _ = road.place([along], [across])
    return x[0], y[0], land.height(x, y)[0]
