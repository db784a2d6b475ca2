"""The two things that `alert` finds and `keen` does not, each with its cause taken away."""

import numpy as np
import pytest

import airfusion_perception as af
from airfusion_perception.geometry.overlap import iou_matrix
from airfusion_perception.geometry.poses import pose_matrix
from airfusion_perception.training.augment.overgrowth import Overgrowth


@pytest.fixture(scope="module")
def alert():
    return af.load_model("alert")


@pytest.mark.parametrize("yaw_deg", [0, 35, 180])
def test_a_helper_that_the_ego_hardly_sees_is_found_by_its_mark_over_the_link(alert, yaw_deg):
    pose = pose_matrix([60, 3.5, 0, 0, yaw_deg, 0])
    car = np.r_[(pose @ [0.5, 0, -1.15, 1])[:3], 4.6, 2.0, 1.5, np.radians(yaw_deg)]
    one_point = pose @ [-1.75 if yaw_deg < 90 else 2.75, 0.3, -1.0, 1]
    on_the_road = np.array([20, 0, -1.9, 1])
    frame = af.make_frame([one_point[None], on_the_road[None]], [np.eye(4), pose])

    def overlap(**settings):
        return iou_matrix(car[None], af.perceive(alert, frame, **settings).boxes).max(initial=0)

    assert overlap() > 0.7
    assert 1 <= af.perceive(alert, frame).voxels_sent <= 3
    assert max(overlap(mark_helpers=False), overlap(power_dbm=-60), overlap(scheme="ego_only")) == 0


def test_cars_under_trees_are_found(alert, split):
    frame = af.open_dataset("opv2v", root=split)[0]
    boxes = np.array(frame.boxes, float)
    crowns = np.column_stack([boxes[:, :2], np.tile([3, 2.2, 1.5, 0.5], (len(boxes), 1))])
    cloud = np.array(frame.clouds[0])
    shaded = Overgrowth(crowns, 0, 0, boxes, 2, np.random.default_rng(0)).apply(cloud)

    def found(model, points):
        seen = af.perceive(model, af.make_frame([points], [np.eye(4)]))
        return np.sum(iou_matrix(boxes, seen.boxes).max(axis=1, initial=0) >= 0.5)

    keen = af.load_model("keen")
    assert found(alert, shaded) >= 0.85 * found(alert, cloud) > 8
    assert found(keen, shaded) < 0.6 * found(keen, cloud)
