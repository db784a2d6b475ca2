import numpy as np
import shapely

from airfusion_perception.data.frames import Agent
from airfusion_perception.geometry.boxes import footprints
from airfusion_perception.geometry.poses import pose_matrix, transform_points
from airfusion_perception.training.augment.hiding import helpers_cars, hide
from tests.training.small import prepare
from tests.training.test_pasting import CAR, street


def test_the_cars_of_helpers_are_those_under_their_sensors():
    boxes, _ = street(0)
    sensors = np.array([[-15.5, -2, 0], [2.5, 2, 0], [0, 9, 4]])  # the ego, a helper and a mast
    assert helpers_cars(boxes, sensors).tolist() == [9]
    assert len(helpers_cars(boxes, sensors[:1])) == len(helpers_cars(boxes[:0], sensors)) == 0


def test_a_hidden_car_keeps_one_to_three_points_and_the_rest_stays():
    boxes, points = street(0)
    to_ego = pose_matrix([20, -6, 0, 0, 70, 0])
    cloud = np.c_[transform_points(np.linalg.inv(to_ego), points[:, :3]), points[:, 3]]
    agent = Agent("", None, cloud.astype(np.float32), to_ego)
    (hidden,) = hide([agent], boxes[[2, 9]], np.random.default_rng(0))
    x, y, _ = transform_points(to_ego, hidden.cloud[hidden.cloud[:, 3] == CAR, :3]).T
    left = np.array(
        [shapely.contains_xy(car, x, y).sum() for car in shapely.polygons(footprints(boxes))]
    )
    assert set(left[[2, 9]]) <= {1, 2, 3}
    assert np.delete(left, [2, 9]).tolist() == [50] * 9 + [3]
    assert np.sum(hidden.cloud[:, 3] != CAR) == 8000


def test_the_crop_then_holds_a_helper(split):
    _, batches = prepare(split, "train.hidden_helper_share=1", "train.ego_only_share=0")
    for number in range(6):
        helpers = batches.sample(number).pillars.origins[1:, :2]
        assert np.linalg.norm(helpers, axis=1).min() < 0.35 * 32 * np.sqrt(2) + 1
