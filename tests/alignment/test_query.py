import numpy as np
import pytest

from airfusion_perception.alignment.cars import MAX_CARS, Cars, yaw_difference
from airfusion_perception.alignment.query import QueryCode
from airfusion_perception.geometry.grid import Grid

CODE = QueryCode(Grid().range_m)


@pytest.mark.parametrize("count", [0, 1, 20, MAX_CARS])
def test_cars_arrive_within_half_a_step_in_39_bits_each(count):
    rng = np.random.default_rng(count)
    boxes = rng.uniform([-140, -40, -3, 3, 1, 1, -7], [140, 40, 1, 6, 2, 2, 7], (count, 7))
    cars = Cars(boxes, rng.random(count))
    bits = CODE.encode(cars)
    assert set(bits) <= {0, 1} and len(bits) == CODE.bits(count) == 7 + 39 * count
    heard = CODE.decode(bits)
    assert heard.boxes[:, :3] == pytest.approx(boxes[:, :3], abs=0.0501)
    assert (np.abs(yaw_difference(heard.boxes[:, 6], boxes[:, 6])) <= np.pi / 256).all()
    assert heard.scores == pytest.approx(cars.scores, abs=1 / 32)


def test_a_query_is_cut_to_the_bits_that_there_are():
    assert [CODE.cars_within(b) for b in (0, 45, 46, 100, np.inf)] == [0, 0, 1, 2, MAX_CARS]


def test_a_value_out_of_range_is_held_at_the_edge_and_does_not_wrap():
    heard = CODE.decode(CODE.encode(Cars(np.array([[-150.0, 0, -9, 4, 2, 2, 0]]), np.ones(1))))
    assert heard.boxes[0, [0, 2]] == pytest.approx([-140.75, -2.95]) and heard.scores[0] > 0.95
