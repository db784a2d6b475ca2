from functools import partial

import numpy as np
import pytest

from airfusion_perception.geometry.overlap import iou_matrix
from airfusion_perception.simulation.land import Land
from airfusion_perception.simulation.manoeuvres import add_manoeuvres
from airfusion_perception.simulation.traffic import draw_traffic
from airfusion_perception.simulation.vehicles import draw_vehicle

TIMES_S = np.arange(31) / 10


@pytest.fixture(scope="module")
def streets():
    found = []
    for rng in map(np.random.default_rng, range(10)):
        land, draw_body = Land(rng), partial(draw_vehicle, even_length_share=0.4)
        steady = draw_traffic(rng, land, TIMES_S, 0.4)
        found.append((land, add_manoeuvres(rng, land, steady, TIMES_S[-1], 0.7, draw_body)))
    return found


def test_no_two_vehicles_touch_even_between_frames(streets):
    for _, vehicles in streets:
        sizes = np.array([vehicle.size for vehicle in vehicles])
        for time_s in np.arange(0, 3, 0.07):
            x, y, yaw = np.array([vehicle.place(time_s) for vehicle in vehicles]).T
            boxes = np.column_stack([x, y, 0 * x, sizes, yaw])
            assert np.count_nonzero(iou_matrix(boxes, boxes)) == len(boxes)


def test_vehicles_stay_on_the_road_and_move_nose_first_at_their_labelled_speed(streets):
    for land, vehicles in streets:
        for vehicle in (vehicle for vehicle in vehicles if vehicle.track):
            x, y, _ = vehicle.place(TIMES_S)
            between_s = TIMES_S[1:] - 0.05
            speeds = np.array([vehicle.speed_m_s(time_s) for time_s in between_s])
            expected = speeds * np.exp(1j * vehicle.place(between_s)[2])
            assert np.abs(np.diff(x + 1j * y) / 0.1 - expected).max() < 0.15
            assert land.clearance(x, y).max() < 0


def test_drivers_brake_speed_up_change_lanes_and_turn_both_ways(streets):
    gains, turns_deg, lanes = [], [], []
    for _, vehicles in streets:
        for vehicle in vehicles:
            x, y, yaw = vehicle.place(TIMES_S[[0, -1]])
            gains.append(vehicle.speed_m_s(3) - vehicle.speed_m_s(0))
            turns_deg.append(np.degrees(yaw[1] - yaw[0]))
            if abs(turns_deg[-1]) < 15 and vehicle.along:
                lanes.append(np.ptp(vehicle.road.clearance(x, y)) / vehicle.road.lane_m)
    assert -18 <= min(gains) < -6
    assert 4 < max(gains) <= 9
    assert min(turns_deg) < -60 < 60 < max(turns_deg)
    assert 0.7 < max(lanes) < 1.5
