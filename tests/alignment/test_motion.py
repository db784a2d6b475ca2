import numpy as np
import pytest

from airfusion_perception.alignment.motion import estimate_travel, point_owners
from tests.alignment.streets import boxes_at, scanned


def on_circle(speed, radius):
    return lambda t: (
        radius * np.sin(speed * t / radius),
        radius * (1 - np.cos(speed * t / radius)),
        speed * t / radius,
    )


PATHS = {
    "parked": lambda t: (0, 0, 0),
    "steady": lambda t: (12 * t, 0, 0),
    "motorway": lambda t: (36 * t, 0, 0),
    "oncoming": lambda t: (-9 * t, 0, 0),
    "crossing": lambda t: (0, 7 * t, np.pi / 2),
    "braking": lambda t: (10 * t - 2.5 * t**2, 0, 0),
    "turning": on_circle(6, 11),
}


def travel_of(path, before_s=(0.1, 0.2)):
    rng = np.random.default_rng(0)
    earlier = [(s, scanned(boxes_at(path(-s)), rng)) for s in before_s]
    now = boxes_at(path(0))
    travel = estimate_travel(now, scanned(now, rng), earlier, 0.3)
    return travel, travel.applied(now)[0, [0, 1, 6]] - path(0.3)


@pytest.mark.parametrize("name", PATHS)
def test_a_car_is_moved_to_where_it_is_300_ms_later(name):
    travel, miss = travel_of(PATHS[name])
    assert np.hypot(*miss[:2]) < (0.45 if name == "braking" else 0.2)
    assert abs(miss[2]) < 0.07 and travel.variance[0] < 0.3**2


def test_a_car_with_no_past_stays_and_says_so():
    never_seen = travel_of(PATHS["steady"], before_s=())[0]
    hidden = travel_of(lambda t: (0, 30 * (t < 0), 0))[0]
    for travel in (never_seen, hidden):
        assert abs(travel.distance_m[0]) < 1e-6 and travel.variance[0] > 1.5**2


def test_a_car_in_a_queue_is_not_taken_for_its_neighbour():
    rng = np.random.default_rng(0)

    def queue(t):
        return boxes_at(*((x + 8 * t, 0, 0) for x in range(0, 30, 6)))

    earlier = [(s, scanned(queue(-s), rng)) for s in (0.1, 0.2)]
    travel = estimate_travel(queue(0), scanned(queue(0), rng), earlier, 0.5)
    assert travel.distance_m == pytest.approx(4, abs=0.3)


def test_points_belong_to_the_box_that_holds_them_and_the_road_to_none():
    boxes = boxes_at((0, 0, 0), (4.8, 0, 0))
    points = np.array([[2.2, 0, -1], [2.6, 0, -1], [-2.5, 0, -1], [0, 0, -1.85], [0, 3, -1]])
    assert point_owners(points, boxes).tolist() == [0, 1, 0, -1, -1]
