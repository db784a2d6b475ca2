import numpy as np
import pytest

from airfusion_perception.data.frames import Agent
from airfusion_perception.data.pillars import make_pillars
from airfusion_perception.geometry.grid import Grid
from airfusion_perception.geometry.poses import pose_matrix

TOO_HIGH = np.array([[0, 0, 50, 1]], np.float32)


def test_only_helpers_that_are_vehicles_mark_where_they_believe_they_stand():
    agents = [
        Agent("ego", None, TOO_HIGH, np.eye(4)),
        Agent("mast", None, TOO_HIGH, pose_matrix([5, 5, 0, 0, 0, 0]), roadside=True),
        Agent("car", None, TOO_HIGH, pose_matrix([30, -7, 0, 0, 90, 0])),
        Agent("blind", None, TOO_HIGH[:0], pose_matrix([-20, 0, 0, 0, 0, 0])),
    ]
    pillars = make_pillars(agents, Grid(), 32, marked=True)
    assert set(pillars.agent) == {2}
    assert pillars.points[:, :3].min(axis=0) == pytest.approx([30, -7, -0.4])
    assert pillars.points[:, :3].max(axis=0) == pytest.approx([30, -6.2, -0.4])
    assert len(make_pillars(agents, Grid(), 32).cell) == 0
