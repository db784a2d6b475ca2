from dataclasses import replace

import numpy as np
import pytest

from airfusion_perception.common.seeds import seed_of
from airfusion_perception.data.dataset import Dataset, DatasetSettings
from airfusion_perception.geometry.boxes import box_coordinates
from airfusion_perception.geometry.overlap import iou_matrix
from airfusion_perception.geometry.poses import pose_matrix, transform_points
from airfusion_perception.simulation.fleet import draw_real_vehicle
from airfusion_perception.simulation.kerbside import draw_bystanders, draw_parked
from airfusion_perception.simulation.land import RoughLand
from airfusion_perception.simulation.lidar import RayCaster
from airfusion_perception.simulation.mesh import block, join
from airfusion_perception.simulation.rigs import draw_physical_mast
from airfusion_perception.simulation.scene import SimulationSettings, record_scene
from airfusion_perception.simulation.sensors import PhysicalLidar, draw_spinning
from airfusion_perception.simulation.writer import write_split

# 10,000 rays in a pencil along +x
PENCIL = PhysicalLidar(np.array([0.1, -0.1]), 5000, 0.2, np.array([0.05, -0.05]), 0.01, 100.0)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def wall(range_m, reflectivity, slant_deg=0):
    slab = block([0.5, 0, -20], [1, 40, 40]).painted(reflectivity)
    return RayCaster([slab.moved(pose_matrix([range_m, 0, 0, 0, slant_deg, 0]))])


@pytest.mark.parametrize(
    ("range_m", "reflectivity", "slant_deg", "share"),
    [(100, 0.1, 0, 1 / 2), (50, 0.1, 0, 8 / 9), (100, 0.025, 0, 1 / 9), (100, 0.2, 75.52, 1 / 2)],
)
def test_weak_echoes_are_lost_as_the_manual_says(rng, range_m, reflectivity, slant_deg, share):
    cloud, _ = wall(range_m, reflectivity, slant_deg).scan(rng, PENCIL, np.eye(4))
    assert len(cloud) / 10_000 == pytest.approx(share, abs=0.02)


def test_each_ring_has_its_own_range_error(rng):
    x, _, z, _ = wall(10, 0.5).scan(rng, PENCIL, np.eye(4))[0].T
    assert (x[z > 0].mean(), x[z < 0].mean(), x[z > 0].std()) == pytest.approx(
        (10.05, 9.95, 0.01), abs=0.001
    )


def test_what_returns_no_point_is_not_labelled(rng):
    cloud, seen = wall(150, 1e-7).scan(rng, PENCIL, np.eye(4))
    assert (cloud.shape, seen.tolist()) == ((0, 4), [])


def test_spinning_lidars_have_16_to_128_mostly_uneven_rings(rng):
    rings = [draw_spinning(rng).elevations_deg for _ in range(200)]
    assert (min(map(len, rings)), max(map(len, rings))) == (16, 128)
    at_horizon = [np.mean(np.abs(up + 1.5) < 3) / (6 / np.ptp(up)) for up in rings]
    assert np.median(at_horizon) > 1.4  # 1 for even rings


def test_a_narrow_lidar_looks_down_at_the_road(rng):
    on_road = []
    while len(on_road) < 4:
        land = RoughLand(rng)
        lidar, pose = draw_physical_mast(rng, land)
        if lidar.field_deg < 360:
            cloud, _ = RayCaster([land.mesh()]).scan(rng, lidar, pose_matrix(pose))
            x, y, z = transform_points(pose_matrix(pose), cloud[:, :3]).T
            assert np.median(np.abs(z - land.height(x, y))) < 0.02
            on_road.append(np.sum(land.clearance(x, y) < 0))
    assert np.median(on_road) > 10_000


def test_vehicles_have_real_sizes_and_fill_their_boxes(rng):
    sizes, meshes = zip(*(draw_real_vehicle(rng) for _ in range(200)), strict=True)
    filled = np.array([np.ptp(mesh.vertices, axis=0) for mesh in meshes]) / sizes
    assert np.median(sizes, axis=0) == pytest.approx([4.55, 1.83, 1.55], abs=0.07)
    assert np.max(sizes) > 10
    assert filled.min() > 0.9
    assert filled[:, [0, 2]].max() < 1.03


def test_windows_return_less_than_doors(rng):
    fan, counts = replace(PENCIL, rays_per_ring=100, field_deg=4), np.zeros(2)
    for size, mesh in (draw_real_vehicle(rng) for _ in range(20)):
        caster = RayCaster([mesh])
        for i, share in enumerate((0.35, 0.82)):
            counts[i] += len(
                caster.scan(rng, fan, pose_matrix([0, -15, share * size[2], 0, 90, 0]))[0]
            )
    assert 0 < counts[1] < 0.6 * counts[0]


def test_cars_park_on_the_shoulder(rng):
    cars = [car for _ in range(12) for car in draw_parked(rng, RoughLand(rng))]
    assert len(cars) > 10
    for car in cars:
        corners = transform_points(
            pose_matrix([*car.place(0)[:2], 0, 0, np.degrees(car.place(0)[2]), 0]),
            block([0, 0, 0], car.size).vertices,
        )
        beyond_kerb_m = car.road.clearance(corners[:, 0], corners[:, 1])
        assert -car.road.shoulder_m - 0.5 < beyond_kerb_m.min() < beyond_kerb_m.max() < 0.3


def test_bystanders_keep_out_of_vehicles(rng):
    half_of_the_world = np.array([[100.0, 0, 0, 200, 400, 2, 0]])
    things = [t for _ in range(4) for t in draw_bystanders(rng, RoughLand(rng), half_of_the_world)]
    assert len(things) > 10
    assert join(things).vertices[:, 0].max() < 0.1


def test_a_physical_scene_is_read_and_its_labels_hold_points(tmp_path):
    extras = {"physical_share": 1, "far_share": 1, "manoeuvre_share": 0.5, "roadside_share": 1}
    write_split(SimulationSettings(scenes=1, frames_per_scene=2, min_agents=4, **extras), tmp_path)
    data = Dataset(tmp_path, DatasetSettings(radio_range_m=200))
    frame = data.read(data.keys[-1], seed_of(0)).frame
    _, boxes = frame.vehicles()
    points = np.concatenate([transform_points(a.to_ego, a.cloud[:, :3]) for a in frame.agents])
    for box in boxes:
        along, across = box_coordinates(points, box[None])
        offsets = np.abs(np.column_stack([along, across, points[:, 2] - box[2]]))
        assert (offsets < box[3:6] / 2 + 0.15).all(axis=1).any()
    assert frame.agents[-1].id == "-1"
    assert np.hypot(boxes[:, 0], boxes[:, 1]).max() > 100
    assert np.count_nonzero(iou_matrix(boxes, boxes)) == len(boxes)


def test_a_scene_of_opv2vs_kind_is_the_same_in_a_mixed_set():
    plain = SimulationSettings(max_agents=2)
    first, mixed = (next(record_scene(s, 0)) for s in (plain, plain.replace(physical_share=1e-9)))
    assert np.array_equal(first.cloud, mixed.cloud)
