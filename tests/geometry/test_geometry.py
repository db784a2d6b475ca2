import numpy as np
import pytest
import shapely
import shapely.affinity

from airfusion_perception.common.errors import InputError
from airfusion_perception.geometry.boxes import upright_boxes, within
from airfusion_perception.geometry.grid import Grid
from airfusion_perception.geometry.overlap import iou_matrix, suppress
from airfusion_perception.geometry.poses import pose_matrix, transform_points


def random_boxes(rng, count):
    return rng.uniform([-9, -9, -1, 1, 1, 1, -4], [9, 9, 1, 6, 3, 2, 4], (count, 7))


def shapely_iou(first, second):
    a, b = (
        shapely.affinity.rotate(
            shapely.box(x - long / 2, y - wide / 2, x + long / 2, y + wide / 2),
            yaw,
            use_radians=True,
        )
        for x, y, _, long, wide, _, yaw in (first, second)
    )
    return a.intersection(b).area / a.union(b).area


@pytest.mark.parametrize(
    ("angles", "point", "expected"),
    [
        ([0, 90, 0], [1, 0, 0], [0, 1, 0]),
        ([0, 0, 90], [1, 0, 0], [0, 0, 1]),
        ([90, 0, 0], [0, 1, 0], [0, 0, -1]),
    ],
)
def test_each_angle_turns_as_in_carla(angles, point, expected):
    moved = transform_points(pose_matrix([1, 2, 3, *angles]), np.array(point))
    assert moved == pytest.approx(np.add(expected, [1, 2, 3]))


def test_iou_equals_shapelys():
    rng = np.random.default_rng(0)
    first, second = random_boxes(rng, 30), random_boxes(rng, 25)
    expected = np.array([[shapely_iou(a, b) for b in second] for a in first])
    assert (expected > 0).sum() > 50
    assert iou_matrix(first, second) == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("seed", range(5))
def test_nms_equals_the_plain_greedy_loop(seed):
    rng = np.random.default_rng(seed)
    boxes, scores = random_boxes(rng, 80), rng.random(80).round(1)
    kept = []
    for i in np.argsort(-scores, kind="stable"):
        if all(shapely_iou(boxes[i], boxes[j]) <= 0.15 for j in kept):
            kept.append(i)
    assert suppress(boxes, scores, 0.15).tolist() == kept


def test_a_box_of_zero_area_overlaps_nothing():
    boxes = np.array([[0, 0, 0, 4, 0, 1, 0.3], [0, 0, 0, 4, 2, 1, 0.3]])
    assert iou_matrix(boxes, boxes) == pytest.approx(np.array([[0, 0], [0, 1]]))


@pytest.mark.parametrize("yaw", [180, -180, 179.9999, -179.9999])
def test_a_yaw_near_180_degrees_keeps_its_footprint(yaw):
    turned, straight = (
        upright_boxes(pose_matrix([[5, 0, 0, 0, y, 0]]), np.array([[4, 2, 1]])) for y in (yaw, 0)
    )
    assert iou_matrix(turned, straight) > 0.9999


def test_the_range_rule_takes_every_corner():
    boxes = np.array([[0, 0, z, 4, 2, 2, 0] for z in (-2, -2.0001)])
    assert within(boxes, (-140, -40, -3, 140, 40, 1)).tolist() == [True, False]


def test_grids():
    assert (Grid().width, Grid().height) == (704, 200)
    with pytest.raises(InputError, match="limit"):
        Grid.parse({"voxel_m": 0.01})
