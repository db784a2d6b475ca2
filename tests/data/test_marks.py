import numpy as np
import pytest

from airfusion_perception.data.frames import Agent
from airfusion_perception.data.pillars import make_pillars
from airfusion_perception.geometry.grid import Grid
from airfusion_perception.geometry.poses import pose_matrix

NOTHING = np.empty((0, 4), np.float32)


def test_only_helpers_that_are_vehicles_mark_where_they_believe_they_stand():
    agents = [
        Agent("ego", None, NOTHING, np.eye(4)),
        Agent("mast", None, NOTHING, pose_matrix([5, 5, 0, 0, 0, 0]), roadside=True),
        Agent("car", None, NOTHING, pose_matrix([30, -7, 0, 0, 90, 0])),
    ]
    pillars = make_pillars(agents, Grid(), 32, marked=True)
    assert set(pillars.agent) == {2}
    assert pillars.points[:, :3].min(axis=0) == pytest.approx([30, -7, -0.4])
    assert pillars.points[:, :3].max(axis=0) == pytest.approx([30, -6.2, -0.4])
    assert len(make_pillars(agents, Grid(), 32).cell) == 0
