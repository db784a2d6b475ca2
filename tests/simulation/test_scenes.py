import numpy as np
import pytest

from airfusion_perception.common.seeds import seed_of
from airfusion_perception.data.dataset import Dataset, DatasetSettings
from airfusion_perception.geometry.boxes import box_coordinates
from airfusion_perception.geometry.overlap import iou_matrix
from airfusion_perception.geometry.poses import transform_points
from airfusion_perception.simulation.lidar import Lidar, RayCaster
from airfusion_perception.simulation.mesh import block
from airfusion_perception.simulation.scene import SimulationSettings
from airfusion_perception.simulation.writer import cached_split

ONE = SimulationSettings(scenes=1, max_agents=2, rings=(32,), roadside_share=1)


def first_frame(folder):
    data = Dataset(folder, DatasetSettings(radio_range_m=200))
    return data.read(data.keys[0], seed_of(0)).frame


def test_a_wall_is_measured_and_hides_what_is_behind_it():
    wall, hidden = block([10.5, 0, -50], [1, 100, 100]), block([20, 0, -1], [4, 2, 2])
    cloud, seen = RayCaster([wall, hidden]).scan(np.random.default_rng(0), Lidar(64), np.eye(4))
    ahead = cloud[np.abs(cloud[:, 1]) < 1, 0]
    assert (ahead.mean(), ahead.std()) == pytest.approx((10, 0.02), abs=0.003)
    assert seen.tolist() == [0]


def test_every_label_holds_points_and_no_two_cars_touch(split):
    frame = first_frame(split)
    _, boxes = frame.vehicles()
    points = np.concatenate([transform_points(a.to_ego, a.cloud[:, :3]) for a in frame.agents])
    along, across = box_coordinates(points, boxes)
    inside = (np.abs(along) < boxes[:, 3] / 2 + 0.1) & (np.abs(across) < boxes[:, 4] / 2 + 0.1)
    assert len(boxes) > 10
    assert (
        (inside & (np.abs(points[:, 2:] - boxes[:, 2]) < boxes[:, 5] / 2 + 0.1)).any(axis=0).all()
    )
    assert np.count_nonzero(iou_matrix(boxes, boxes)) == len(boxes)


def test_ascii_and_binary_scenes_are_the_same_and_have_a_roadside_unit():
    text, binary = (first_frame(cached_split(ONE.replace(encoding=e))) for e in ("ascii", "binary"))
    assert [agent.id for agent in text.agents] == ["1000", "-1"]
    assert np.array_equal(text.agents[1].cloud, binary.agents[1].cloud)


def test_a_damaged_scene_is_simulated_again():
    path = next(cached_split(ONE).rglob("*.pcd"))
    whole = path.read_bytes()
    path.write_bytes(whole[:-4] + b"flip")
    cached_split(ONE)
    assert path.read_bytes() == whole
