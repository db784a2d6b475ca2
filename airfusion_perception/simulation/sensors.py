"""LiDARs as they are built: uneven rings, small errors of calibration, and weak echoes lost.

The ranges of values span common products. None is fitted to recorded data.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.simulation.lidar import Echoes, ray_directions

RING_SHARES = {16: 0.12, 32: 0.26, 40: 0.18, 64: 0.26, 80: 0.06, 128: 0.12}
MOST_RAYS = 100_000  # so that a cloud costs about as much as one of OPV2V's


@dataclass(frozen=True)
class PhysicalLidar:
    elevations_deg: NDArray  # [rings]
    rays_per_ring: int
    field_deg: float  # the horizontal field of view, centred on +x
    range_errors_m: NDArray  # [rings], what calibration leaves
    noise_m: float
    dark_range_m: float  # a wall of 10 % reflectivity returns half of the rays from here
    range_m: float = 200.0

    def fire(self, rng: np.random.Generator) -> NDArray:
        """The directions of one sweep [N, 3], ring by ring. Rings do not fire in step."""
        steps = np.arange(self.rays_per_ring) + rng.random((len(self.elevations_deg), 1))
        around = np.radians(self.field_deg) * (steps / self.rays_per_ring - 0.5)
        return ray_directions(np.radians(self.elevations_deg)[:, None], around)

    def measure(self, rng: np.random.Generator, echoes: Echoes) -> tuple[NDArray, NDArray]:
        """The cloud [N, 4], and which of the echoes it holds. The intensity is the reflectivity."""
        # A rough surface scatters back more at a slant than Lambert's cosine: hence the root.
        brightness = echoes.reflectivity * np.sqrt(echoes.cosine)
        strength = (brightness / 0.1 * (self.dark_range_m / echoes.range_m) ** 2) ** 1.5
        kept = rng.random(len(strength)) < strength / (1 + strength)
        kept &= echoes.range_m < self.range_m
        range_m = echoes.range_m[kept] + self.range_errors_m[echoes.ray[kept] // self.rays_per_ring]
        range_m += rng.normal(0, self.noise_m, len(range_m))
        points = echoes.direction[kept] * range_m[:, None]
        return np.column_stack([points, brightness[kept]]).astype(np.float32), kept


def draw_spinning(rng: np.random.Generator) -> PhysicalLidar:
    """A LiDAR that sees all round. Most crowd their rings just under the horizon."""
    rings = int(rng.choice(list(RING_SHARES), p=list(RING_SHARES.values())))
    if rings == 16:
        upper, lower, crowding = rng.uniform(10, 15), -rng.uniform(15, 16), rng.uniform(0.1, 1.5)
    else:
        upper, lower = rng.uniform(2, 20), -rng.uniform(16, 31)
        crowding = rng.uniform(1, 12) if rng.random() < 0.75 else 0.1
    # Even steps in arcsinh are dense in a band round `focus`, and grow outside it.
    focus, band = rng.uniform(-3, 0), 20 / crowding
    ends = np.arcsinh((np.array([upper, lower]) - focus) / band)
    elevations = focus + band * np.sinh(np.linspace(ends[0], ends[1], rings))
    rays_per_ring = min(int(rng.choice([1024, 1800, 1800, 2048])), MOST_RAYS // rings)
    return _build(rng, elevations, rays_per_ring, 360.0)


def draw_narrow(rng: np.random.Generator) -> PhysicalLidar:
    """A dense LiDAR that looks one way, as on a mast over a road."""
    lines, half_deg = int(rng.integers(100, 301)), rng.uniform(12, 20)
    rays_per_line = int(rng.uniform(0.5, 0.9) * MOST_RAYS / lines)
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
