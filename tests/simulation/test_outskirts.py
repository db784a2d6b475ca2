import numpy as np
import pytest
import shapely

from airfusion_perception.geometry.boxes import footprints
from airfusion_perception.simulation.land import RoughLand
from airfusion_perception.simulation.mesh import foliage, join
from airfusion_perception.simulation.outskirts import cleared, draw_undergrowth, draw_yards, worn
from airfusion_perception.simulation.scene import SimulationSettings, record_scene


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_yards_are_off_the_road_and_level(rng):
    land = RoughLand(rng)
    x, y, yaw = np.array([car.place(0) for _ in range(3) for car in draw_yards(rng, land)]).T
    assert len(x) > 20 and land.clearance(x, y).min() > 0 and land.clearance(x, y).max() > 10
    assert np.abs(land.stand(x, y, yaw)[:, [3, 5]]).max() < 6


def test_scrub_is_cut_out_of_a_vehicle_and_the_ground_stays(rng):
    land = RoughLand(rng)
    floor, box = land.height(np.array(5.0), np.array(2.0)), np.array([[5, 2, 0, 4.5, 2, 1.6, 0.5]])
    scenery = join([land.mesh(), foliage(rng, [5, 2, floor], [12, 12, 3], 3000)])

    def within(mesh):
        x, y, z = mesh.vertices[mesh.triangles].mean(axis=1).T
        inside = shapely.contains_xy(shapely.Polygon(footprints(box)[0]), x, y)
        return np.sum(inside & (z > floor + 0.3) & (z < floor + 1.6))

    left = cleared(scenery, land, box)
    assert within(scenery) > 100 and within(left) == 0
    assert len(scenery.triangles) - len(left.triangles) < 2 * within(scenery)


def test_only_the_ground_is_worn(rng):
    land = RoughLand(rng)
    scenery, ground = join([land.mesh(), *draw_undergrowth(rng, land)]), len(land.mesh().triangles)
    after = worn(rng, scenery, land).reflectivity
    assert np.array_equal(after[ground:], scenery.reflectivity[ground:]) and len(after) > ground
    assert len(set(after[:ground])) == 2


def test_an_untidy_scene_keeps_its_traffic_and_other_scenes_stay_the_same():
    def first(**shares):
        return next(record_scene(SimulationSettings(max_agents=2, **shares), 1))

    assert np.array_equal(first().cloud, first(untidy_share=1).cloud)
    tidy, untidy = (first(physical_share=1, untidy_share=share) for share in (0, 1))
    before, after = tidy.annotation["vehicles"], untidy.annotation["vehicles"]
    both = before.keys() & after.keys()
    assert len(both) > 5 and all(before[name] == after[name] for name in both)
    assert max(after) > max(before)
