"""Roads, and the terrain that they run through."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from airfusion_perception.geometry.poses import pose_matrix
from airfusion_perception.simulation.mesh import Mesh, sheet

REACH_M = 170.0
PARKING_LANE_M = 2.2  # the shoulder width needed for parallel parking
BAY_M = 5.3  # the shoulder width needed for perpendicular parking


@dataclass(frozen=True)
class Road:
    """A circular arc through the origin. `along` and `across` are coordinates on it, in metres."""

    heading: float
    curvature: float  # in 1/m; never exactly 0, so that straight roads use the same formula
    lanes: int
    lane_m: float
    median_m: float
    shoulder_m: float

    @property
    def half_width_m(self) -> float:
        return (self.lanes * self.lane_m + self.median_m) / 2 + self.shoulder_m

    @property
    def median_at(self) -> float:
        """The `across` coordinate of the median strip."""
        return (self.lanes // 2 - self.lanes / 2) * self.lane_m

    def lane_at(self, lane: int) -> float:
        """The `across` coordinate of a lane's centre."""
        side = 1 if lane >= self.lanes // 2 else -1
        return (lane + 0.5 - self.lanes / 2) * self.lane_m + side * self.median_m / 2

    def place(self, along: ArrayLike, across: ArrayLike) -> tuple[NDArray, NDArray, NDArray]:
        """The world's x and y at these road coordinates, and the road's heading in radians."""
        angle = self.heading + self.curvature * np.asarray(along)
        radius = 1 / self.curvature - np.asarray(across)
        x, y = self._centre()
        return x + radius * np.sin(angle), y - radius * np.cos(angle), angle

    def clearance(self, x: NDArray, y: NDArray) -> NDArray:
        """The distance from the road's edge: negative on the road."""
        cx, cy = self._centre()
        return np.abs(np.hypot(x - cx, y - cy) - abs(1 / self.curvature)) - self.half_width_m

    def _centre(self) -> tuple[float, float]:
        return -np.sin(self.heading) / self.curvature, np.cos(self.heading) / self.curvature


def _draw_road(rng: np.random.Generator, heading: float, most_lanes: int) -> Road:
    bend = rng.choice([-1, 1]) / rng.uniform(70, 400) if rng.random() < 0.35 else 1e-6
    return Road(
        heading=heading,
        curvature=bend,
        lanes=int(rng.integers(2, most_lanes + 1)),
        lane_m=rng.uniform(3.1, 4.0),
        median_m=rng.uniform(0.8, 5) if rng.random() < 0.35 else 0.0,
        shoulder_m=rng.choice([0.3, rng.uniform(0.3, 3)]),
    )


class _Waves:
    """A smooth random surface of about unit height."""

    def __init__(self, rng: np.random.Generator, shortest_m: float, longest_m: float) -> None:
        angle, self.phase = rng.uniform(0, 2 * np.pi, (2, 4))
        number = 2 * np.pi / rng.uniform(shortest_m, longest_m, 4)
        self.kx, self.ky = number * np.cos(angle), number * np.sin(angle)

    def __call__(self, x: NDArray, y: NDArray) -> NDArray:
        return np.sin(x[..., None] * self.kx + y[..., None] * self.ky + self.phase).sum(-1) / 1.4


class Land:
    """A main road, often a crossing road, and terrain that may slope and have hills or banks."""

    def __init__(self, rng: np.random.Generator) -> None:
        heading = rng.uniform(-np.pi, np.pi)
        self.roads = [_draw_road(rng, heading, 7)]
        if rng.random() < 0.6:
            self.roads.append(_draw_road(rng, heading + np.pi / 2 + rng.normal(0, 0.2), 5))
        self.rural = bool(rng.random() < 0.4)
        self._grade_m = rng.uniform(0.3, 2.5) if rng.random() < 0.35 else 0.05
        self._bank = rng.uniform(0.1, 0.9) if self.rural or rng.random() < 0.15 else 0.0
        self._verge_m = rng.uniform(1.5, 6)
        self._grade = _Waves(rng, 220, 600)
        self._hills = _Waves(rng, 50, 220)
        self._bumps = _Waves(rng, 5, 18)

    def clearance(self, x: NDArray, y: NDArray) -> NDArray:
        """The distance in metres from the nearest road's edge: negative on a road."""
        return np.min([road.clearance(x, y) for road in self.roads], axis=0)

    def height(self, x: NDArray, y: NDArray) -> NDArray:
        """The z of the ground in metres."""
        beside = np.maximum(self.clearance(x, y) - self._verge_m, 0)
        hills = 14 * np.tanh(beside / 14) * (self._hills(x, y) + 0.4)
        bumps = 0.5 * np.tanh(beside / 3) * self._bumps(x, y)
        return self._grade_m * self._grade(x, y) + self._bank * (hills + bumps)

    def stand(self, x: NDArray, y: NDArray, yaw: NDArray) -> NDArray:
        """The poses [N, 6] of objects that rest on the ground and tilt with it."""
        cos, sin, z = np.cos(yaw), np.sin(yaw), self.height(x, y)
        pitch = np.arctan(self.height(x + cos, y + sin) - z)
        roll = -np.arctan(self.height(x - sin, y + cos) - z)
        return np.column_stack([x, y, z, *np.degrees([roll, yaw, pitch])])

    def upright(self, x: NDArray, y: NDArray, yaw: NDArray) -> NDArray:
        """The poses [N, 4, 4] of objects that stand vertically on the ground."""
        return pose_matrix(self.stand(x, y, yaw) * [1, 1, 1, 0, 1, 0])

    def mesh(self) -> Mesh:
        steps = np.linspace(-1, 1, 141)
        axis = REACH_M * (0.6 * steps + 0.4 * steps**3)  # finest where the traffic is
        x, y = np.meshgrid(axis, axis)
        return sheet(np.stack([x, y, self.height(x, y)], axis=-1))


class RoughLand(Land):
    """Terrain for physical scenes, which adds slope, dips, camber, roughness and parking space."""

    def __init__(self, rng: np.random.Generator) -> None:
        super().__init__(rng)
        for i, road in enumerate(self.roads):
            if rng.random() < 0.35:
                shoulder_m = rng.choice([PARKING_LANE_M, PARKING_LANE_M, BAY_M]) + rng.uniform(0, 1)
                self.roads[i] = replace(road, shoulder_m=shoulder_m)
        self._slope = rng.normal(0, 0.015, 2)
        self._camber = rng.uniform(0.005, 0.025)
        self._dips, self._dips_m = _Waves(rng, 90, 250), 0.4 * rng.random() ** 2
        self._ripples, self._ripples_m = _Waves(rng, 10, 30), rng.uniform(0.005, 0.03)
        self._reflectivity = rng.uniform(0.06, 0.25) if rng.random() < 0.88 else 0.015  # or wet

    def height(self, x: NDArray, y: NDArray) -> NDArray:
        crown = self._camber * 8 * np.tanh(np.maximum(-self.clearance(x, y), 0) / 8)
        waves = self._dips_m * self._dips(x, y) + self._ripples_m * self._ripples(x, y)
        return super().height(x, y) + self._slope[0] * x + self._slope[1] * y + crown + waves

    def mesh(self) -> Mesh:
        return super().mesh().painted(self._reflectivity)
