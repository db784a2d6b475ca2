"""One scenario: a street, its traffic, and what each agent records there."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, SerializerFunctionWrapHandler, model_serializer, model_validator

from airfusion_perception.common.seeds import seed_of
from airfusion_perception.common.settings import Settings
from airfusion_perception.data.frames import FRAME_PERIOD_MS
from airfusion_perception.geometry.poses import pose_matrix
from airfusion_perception.simulation.fleet import draw_real_vehicle
from airfusion_perception.simulation.kerbside import draw_bystanders, draw_parked
from airfusion_perception.simulation.land import Land, RoughLand
from airfusion_perception.simulation.lidar import Lidar, RayCaster
from airfusion_perception.simulation.manoeuvres import add_manoeuvres, keep_apart
from airfusion_perception.simulation.mesh import Mesh, join
from airfusion_perception.simulation.outskirts import cleared, draw_undergrowth, draw_yards, worn
from airfusion_perception.simulation.rigs import (
    Mast,
    Rig,
    draw_mast,
    draw_physical_mast,
    draw_physical_rig,
)
from airfusion_perception.simulation.scenery import draw_scenery
from airfusion_perception.simulation.traffic import Vehicle, draw_traffic
from airfusion_perception.simulation.vehicles import draw_vehicle

MOUNT_M = np.array([-0.5, 0.0, 1.9])
FIRST_ID = 1000
_OPTIONAL_SHARES = ("manoeuvre_share", "physical_share", "far_share", "untidy_share")


class SimulationSettings(Settings):
    """The scenes to simulate. Scene `i` is seeded by `series` and `i`."""

    series: str = Field(
        default="scenes",
        pattern=r"^[A-Za-z0-9_-]{1,40}$",
        description="The name that seeds the scenes. Two series have no scene in common.",
    )
    scenes: int = Field(
        default=10,
        ge=1,
        le=100_000,
        description="The number of scenes, each on its own street.",
    )
    frames_per_scene: int = Field(
        default=1,
        ge=1,
        le=100,
        description="The number of frames in each scene, 100 ms apart.",
    )
    min_agents: int = Field(
        default=2,
        ge=1,
        le=16,
        description="The smallest number of agents with a LiDAR in a scene.",
    )
    max_agents: int = Field(
        default=5,
        ge=1,
        le=16,
        description="The largest number of agents with a LiDAR in a scene.",
    )
    rings: tuple[Literal[32, 64], ...] = Field(
        default=(32, 64),
        min_length=1,
        description="The numbers of LiDAR rings from which each OPV2V-like scene draws one.",
    )
    roadside_share: float = Field(
        default=0.3,
        ge=0,
        le=1,
        description="The fraction of scenes in which one agent is a roadside unit.",
    )
    even_length_share: float = Field(
        default=0.4,
        ge=0,
        le=1,
        description="The fraction of cars in OPV2V-like scenes whose length is uniform from 3.6 "
        "to 5.4 m. The other cars are about 4.65 m long.",
    )
    encoding: Literal["ascii", "binary"] = Field(
        default="binary",
        description="The encoding of the PCD files. OPV2V uses `ascii`; `binary` is smaller and "
        "faster to read.",
    )
    manoeuvre_share: float = Field(
        default=0.0,
        ge=0,
        le=1,
        description="The fraction of drivers who try to change speed or lane. It also scales the "
        "number of vehicles that turn at a crossing.",
    )
    physical_share: float = Field(
        default=0.0,
        ge=0,
        le=1,
        description="The fraction of physical scenes, which have realistic LiDARs, materials and "
        "road surfaces. The other scenes resemble OPV2V.",
    )
    far_share: float = Field(
        default=0.0,
        ge=0,
        le=1,
        description="The fraction of scenes whose traffic extends 100 to 140 m from the centre, "
        "instead of 35 to 75 m.",
    )
    untidy_share: float = Field(
        default=0.0,
        ge=0,
        le=1,
        description="The fraction of the physical scenes that also have cars parked off the road, "
        "thickets, railings and patchy dark asphalt.",
    )

    @model_serializer(mode="wrap")
    def _omit_unused_shares(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """Omit optional shares that are 0, so that caches and runs of earlier releases match."""
        return {
            name: value
            for name, value in dump(self).items()
            if value or name not in _OPTIONAL_SHARES
        }

    @model_validator(mode="after")
    def _check_agents(self) -> Self:
        if self.min_agents > self.max_agents:
            raise ValueError("The simulation's min_agents is above its max_agents.")
        return self


@dataclass(frozen=True)
class Recording:
    """One agent's cloud [N, 4] and labels in frame `step`. A roadside unit has the id -1."""

    agent: int
    step: int
    cloud: NDArray
    annotation: dict[str, Any]  # the content of the frame's YAML file


@dataclass(frozen=True)
class _Scene:
    land: Land
    scenery: Mesh
    vehicles: list[Vehicle]
    rigs: list[Rig]  # of the first vehicles
    mast: Mast | None


def record_scene(settings: SimulationSettings, number: int) -> Iterator[Recording]:
    """Simulate scene `number` of the series, and yield each agent's recording of each frame."""
    seed = seed_of("scene", settings.series, number)
    rng = seed.rng()
    times_s = np.arange(settings.frames_per_scene) * FRAME_PERIOD_MS / 1000
    # A separate random stream, so that plain scenes stay the same when the shares change
    shares = [settings.physical_share, settings.far_share, settings.untidy_share]
    physical, far, untidy = seed.rng("kind").random(3) < shares
    scene = _draw_scene(rng, settings, times_s, physical, far)
    if physical and untidy:
        scene = _add_clutter(seed.rng("untidy"), scene, times_s[-1])
    vehicles = scene.vehicles
    for step, time_s in enumerate(times_s):
        poses = scene.land.stand(*np.array([vehicle.place(time_s) for vehicle in vehicles]).T)
        matrices = pose_matrix(poses)
        bodies = [v.mesh.moved(matrix) for v, matrix in zip(vehicles, matrices, strict=True)]
        caster = RayCaster([*bodies, scene.scenery])
        sensors = {
            FIRST_ID + i: (rig.lidar, rig.pose(poses[i], matrices[i]))
            for i, rig in enumerate(scene.rigs)
        }
        for agent, (device, pose) in (sensors | ({-1: scene.mast} if scene.mast else {})).items():
            cloud, seen = caster.scan(rng, device, pose_matrix(pose))
            labels = {
                FIRST_ID + i: _label(vehicles[i], poses[i], time_s)
                for i in seen.tolist()
                if i < len(vehicles) and FIRST_ID + i != agent
            }
            yield Recording(agent, step, cloud, {"lidar_pose": pose.tolist(), "vehicles": labels})


def _draw_scene(
    rng: np.random.Generator,
    settings: SimulationSettings,
    times_s: NDArray,
    physical: bool,
    far: bool,
) -> _Scene:
    agents = int(rng.integers(settings.min_agents, settings.max_agents + 1))
    roadside = agents > 1 and rng.random() < settings.roadside_share
    connected = agents - roadside
    land, vehicles = _draw_street(rng, settings, times_s, connected, physical, far)
    scenery = draw_scenery(rng, land)
    if physical:
        rigs = [draw_physical_rig(rng, car, MOUNT_M[0]) for car in vehicles[:connected]]
        mast = draw_physical_mast(rng, land) if roadside else None
        with_parked = [*vehicles, *draw_parked(rng, land)]
        vehicles, swept = keep_apart(with_parked, times_s[-1], sure=len(vehicles))
        scenery = join([scenery, *draw_bystanders(rng, land, swept.reshape(-1, 7))])
        return _Scene(land, scenery, vehicles, rigs, mast)
    lidar = Lidar(int(rng.choice(settings.rings)))
    mast = draw_mast(rng, land, lidar) if roadside else None
    return _Scene(land, scenery, vehicles, [Rig(lidar, MOUNT_M, np.zeros(3))] * connected, mast)


def _add_clutter(rng: np.random.Generator, scene: _Scene, duration_s: float) -> _Scene:
    """The scene with off-road parking, undergrowth and worn asphalt added."""
    land, with_yards = scene.land, [*scene.vehicles, *draw_yards(rng, scene.land)]
    vehicles, swept = keep_apart(with_yards, duration_s, sure=len(scene.vehicles))
    scenery = join([worn(rng, scene.scenery, land), *draw_undergrowth(rng, land)])
    return replace(scene, scenery=cleared(scenery, land, swept.reshape(-1, 7)), vehicles=vehicles)


def _draw_street(
    rng: np.random.Generator,
    settings: SimulationSettings,
    times_s: NDArray,
    connected: int,
    physical: bool,
    far: bool,
) -> tuple[Land, list[Vehicle]]:
    """A street whose first `connected` vehicles carry a LiDAR, spread out within radio range."""
    carla = partial(draw_vehicle, even_length_share=settings.even_length_share)
    draw_body = draw_real_vehicle if physical else carla
    gap_m = 12 if connected <= 8 else 3  # more only fit within range if they drive side by side
    while True:
        land = RoughLand(rng) if physical else Land(rng)
        vehicles = draw_traffic(rng, land, times_s, settings.even_length_share, draw_body, far)
        if settings.manoeuvre_share:
            vehicles = add_manoeuvres(
                rng, land, vehicles, times_s[-1], settings.manoeuvre_share, draw_body
            )
        chosen: dict[int, NDArray] = {}
        for i in rng.permutation(len(vehicles)).tolist():
            spot = vehicles[i].place(0)[:2]
            fits_mount = vehicles[i].size[0] < 4.95 and vehicles[i].size[2] < 1.7
            apart = [np.hypot(*(spot - other)) for other in chosen.values()]
            placed = (min(apart) > gap_m and apart[0] < 62) if apart else np.hypot(*spot) < 32
            if fits_mount and placed:
                chosen[i] = spot
            if len(chosen) == connected:
                others = [vehicle for j, vehicle in enumerate(vehicles) if j not in chosen]
                return land, [vehicles[j] for j in chosen] + others


def _label(vehicle: Vehicle, pose: NDArray, time_s: float) -> dict[str, Any]:
    return {
        "angle": pose[3:].tolist(),
        "center": [0.0, 0.0, float(vehicle.size[2] / 2)],
        "extent": (vehicle.size / 2).tolist(),
        "location": pose[:3].tolist(),
        "speed": vehicle.speed_m_s(time_s) * 3.6,
    }
