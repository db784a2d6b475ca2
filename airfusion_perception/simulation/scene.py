"""One scenario: a street, its traffic, and what each agent records there."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, SerializerFunctionWrapHandler, model_serializer, model_validator

from airfusion_perception.common.seeds import seed_of
from airfusion_perception.common.settings import Settings
from airfusion_perception.data.frames import FRAME_PERIOD_MS
from airfusion_perception.geometry.poses import pose_matrix, transform_points
from airfusion_perception.simulation.land import Land
from airfusion_perception.simulation.lidar import Lidar, RayCaster
from airfusion_perception.simulation.manoeuvres import add_manoeuvres
from airfusion_perception.simulation.scenery import draw_scenery
from airfusion_perception.simulation.traffic import Vehicle, draw_traffic
from airfusion_perception.simulation.vehicles import draw_vehicle

MOUNT_M = np.array([-0.5, 0.0, 1.9])
FIRST_ID = 1000
_EXTRAS = ("manoeuvre_share",)


class SimulationSettings(Settings):
    """Scene `i` depends on `series` and `i`, so that two series never share a scene."""

    series: str = Field(default="scenes", pattern=r"^[A-Za-z0-9_-]{1,40}$")
    scenes: int = Field(default=10, ge=1, le=100_000)
    frames_per_scene: int = Field(default=1, ge=1, le=100)
    min_agents: int = Field(default=2, ge=1, le=8)
    max_agents: int = Field(default=5, ge=1, le=8)
    rings: tuple[Literal[32, 64], ...] = Field(default=(32, 64), min_length=1)
    roadside_share: float = Field(default=0.3, ge=0, le=1)
    even_length_share: float = Field(default=0.4, ge=0, le=1)  # other cars are near 4.65 m
    encoding: Literal["ascii", "binary"] = "binary"
    manoeuvre_share: float = Field(default=0.0, ge=0, le=1)

    @model_serializer(mode="wrap")
    def _without_unused(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """Caches and stopped runs are found by these values, so an extra that is off is silent."""
        return {name: value for name, value in dump(self).items() if value or name not in _EXTRAS}

    @model_validator(mode="after")
    def _check_agents(self) -> Self:
        if self.min_agents > self.max_agents:
            raise ValueError("The simulation's min_agents is above its max_agents.")
        return self


@dataclass(frozen=True)
class Recording:
    agent: int
    step: int
    cloud: NDArray
    annotation: dict[str, Any]  # the content of the frame's YAML file


def record_scene(settings: SimulationSettings, number: int) -> Iterator[Recording]:
    rng = seed_of("scene", settings.series, number).rng()
    times_s = np.arange(settings.frames_per_scene) * FRAME_PERIOD_MS / 1000
    agents = int(rng.integers(settings.min_agents, settings.max_agents + 1))
    roadside = agents > 1 and rng.random() < settings.roadside_share
    land, vehicles = _draw_street(rng, times_s, agents - roadside, settings)
    scenery = draw_scenery(rng, land)
    lidar = Lidar(int(rng.choice(settings.rings)))
    mast = _draw_mast(rng, land, lidar) if roadside else None
    for step, time_s in enumerate(times_s):
        poses = land.stand(*np.array([vehicle.place(time_s) for vehicle in vehicles]).T)
        matrices = pose_matrix(poses)
        bodies = [v.mesh.moved(matrix) for v, matrix in zip(vehicles, matrices, strict=True)]
        caster = RayCaster([*bodies, scenery])
        sensors = {
            FIRST_ID + i: (lidar, np.r_[transform_points(matrices[i], MOUNT_M), poses[i, 3:]])
            for i in range(agents - roadside)
        }
        for agent, (device, pose) in (sensors | ({-1: mast} if mast else {})).items():
            cloud, seen = caster.scan(rng, device, pose_matrix(pose))
            labels = {
                FIRST_ID + i: _label(vehicles[i], poses[i], time_s)
                for i in seen.tolist()
                if i < len(vehicles) and FIRST_ID + i != agent
            }
            yield Recording(agent, step, cloud, {"lidar_pose": pose.tolist(), "vehicles": labels})


def _draw_street(
    rng: np.random.Generator, times_s: NDArray, connected: int, settings: SimulationSettings
) -> tuple[Land, list[Vehicle]]:
    """A street whose first `connected` vehicles carry a LiDAR, spread out within radio range."""
    while True:
        land = Land(rng)
        vehicles = draw_traffic(rng, land, times_s, settings.even_length_share)
        if settings.manoeuvre_share:
            draw_body = partial(draw_vehicle, even_length_share=settings.even_length_share)
            vehicles = add_manoeuvres(
                rng, land, vehicles, times_s[-1], settings.manoeuvre_share, draw_body
            )
        chosen: dict[int, NDArray] = {}
        for i in rng.permutation(len(vehicles)).tolist():
            spot = vehicles[i].place(0)[:2]
            fits_mount = vehicles[i].size[0] < 4.95 and vehicles[i].size[2] < 1.7
            apart = [np.hypot(*(spot - other)) for other in chosen.values()]
            placed = (min(apart) > 12 and apart[0] < 62) if apart else np.hypot(*spot) < 32
            if fits_mount and placed:
                chosen[i] = spot
            if len(chosen) == connected:
                others = [vehicle for j, vehicle in enumerate(vehicles) if j not in chosen]
                return land, [vehicles[j] for j in chosen] + others


def _draw_mast(rng: np.random.Generator, land: Land, lidar: Lidar) -> tuple[Lidar, NDArray]:
    """A roadside unit: a LiDAR on a mast at the edge of the main road."""
    road = land.roads[0]
    along, across = rng.choice([-1, 1], 2) * [rng.uniform(8, 22), road.half_width_m + 0.5]
    x, y, _ = road.place([along], [across])
    z = land.height(x, y)[0] + rng.uniform(3.5, 5.5)
    device = Lidar(lidar.rings, rng.uniform(-1, 2), rng.uniform(-40, -25))
    return device, np.array([x[0], y[0], z, 0, rng.uniform(-180, 180), 0])


def _label(vehicle: Vehicle, pose: NDArray, time_s: float) -> dict[str, Any]:
    return {
        "angle": pose[3:].tolist(),
        "center": [0.0, 0.0, float(vehicle.size[2] / 2)],
        "extent": (vehicle.size / 2).tolist(),
        "location": pose[:3].tolist(),
        "speed": vehicle.speed_m_s(time_s) * 3.6,
    }
