"""Realistic LiDARs, with uneven rings, small calibration errors and loss of weak echoes.

The parameter ranges cover common products and were not fitted to recorded data.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.simulation.lidar import Echoes, ray_directions

RING_SHARES = {16: 0.12, 32: 0.26, 40: 0.18, 64: 0.26, 80: 0.06, 128: 0.12}
MAX_RAYS = 100_000  # keeps a cloud about as large as one of OPV2V's


@dataclass(frozen=True)
class PhysicalLidar:
    """A LiDAR whose chance of detecting an echo depends on reflectivity, angle and range."""

    elevations_deg: NDArray  # [rings]
    rays_per_ring: int
    field_deg: float  # the horizontal field of view, centred on +x
    range_errors_m: NDArray  # [rings], the residual calibration errors
    noise_m: float
    dark_range_m: float  # a wall of 10 % reflectivity returns half of the rays from here
    range_m: float = 200.0

    def fire(self, rng: np.random.Generator) -> NDArray:
        """The directions [N, 3] of one sweep, ring by ring, with a random phase for each ring."""
        steps = np.arange(self.rays_per_ring) + rng.random((len(self.elevations_deg), 1))
        around = np.radians(self.field_deg) * (steps / self.rays_per_ring - 0.5)
        return ray_directions(np.radians(self.elevations_deg)[:, None], around)

    def measure(self, rng: np.random.Generator, echoes: Echoes) -> tuple[NDArray, NDArray]:
        """The cloud [N, 4], and a mask of the detected echoes. Intensity follows reflectivity."""
        # The square root models rough surfaces, which return more at a slant than Lambert's law.
        brightness = echoes.reflectivity * np.sqrt(echoes.cosine)
        strength = (brightness / 0.1 * (self.dark_range_m / echoes.range_m) ** 2) ** 1.5
        kept = rng.random(len(strength)) < strength / (1 + strength)
        kept &= echoes.range_m < self.range_m
        range_m = echoes.range_m[kept] + self.range_errors_m[echoes.ray[kept] // self.rays_per_ring]
        range_m += rng.normal(0, self.noise_m, len(range_m))
        points = echoes.direction[kept] * range_m[:, None]
        return np.column_stack([points, brightness[kept]]).astype(np.float32), kept


def draw_spinning(rng: np.random.Generator) -> PhysicalLidar:
    """Draw a 360-degree LiDAR. Most have their densest rings just below the horizon."""
    rings = int(rng.choice(list(RING_SHARES), p=list(RING_SHARES.values())))
    if rings == 16:
        upper, lower, crowding = rng.uniform(10, 15), -rng.uniform(15, 16), rng.uniform(0.1, 1.5)
    else:
        upper, lower = rng.uniform(2, 20), -rng.uniform(16, 31)
        crowding = rng.uniform(1, 12) if rng.random() < 0.75 else 0.1
    # Even steps in arcsinh are dense in a band around `focus`, and sparser outside it.
    focus, band = rng.uniform(-3, 0), 20 / crowding
    ends = np.arcsinh((np.array([upper, lower]) - focus) / band)
    elevations = focus + band * np.sinh(np.linspace(ends[0], ends[1], rings))
    rays_per_ring = min(int(rng.choice([1024, 1800, 1800, 2048])), MAX_RAYS // rings)
    return _build(rng, elevations, rays_per_ring, 360.0)


def draw_narrow(rng: np.random.Generator) -> PhysicalLidar:
    """Draw a dense LiDAR with a narrow field of view, as used on roadside masts."""
    lines, half_deg = int(rng.integers(100, 301)), rng.uniform(12, 20)
    rays_per_line = int(rng.uniform(0.5, 0.9) * MAX_RAYS / lines)
    return _build(rng, np.linspace(half_deg, -half_deg, lines), rays_per_line, rng.uniform(60, 120))


def _build(
    rng: np.random.Generator, elevations_deg: NDArray, rays_per_ring: int, field_deg: float
) -> PhysicalLidar:
    rings = len(elevations_deg)
    return PhysicalLidar(
        elevations_deg=elevations_deg + rng.normal(0, 0.03, rings),
        rays_per_ring=rays_per_ring,
        field_deg=field_deg,
        range_errors_m=rng.normal(0, rng.uniform(0, 0.02), rings),
        noise_m=rng.uniform(0.008, 0.035),
        dark_range_m=rng.uniform(60, 200),
    )
