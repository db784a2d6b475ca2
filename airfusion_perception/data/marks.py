"""Marker points by which a helper vehicle reports its own position.

A LiDAR does not see the vehicle that carries it, and other agents may have only one or two points
on that vehicle. A helper therefore adds a short row of points to its own cloud. They are then
treated like any other points: their voxels are encoded, selected and sent at the usual cost.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from airfusion_perception.data.frames import Agent

# In the sensor's frame: a line from below the LiDAR straight ahead, at the height of a car's roof.
# It occupies two voxels of 0.8 m on average, and gives the position and heading but not the size.
MARK = np.linspace([0, 0, -0.4, 0], [0.8, 0, -0.4, 0], 9, dtype=np.float32)


def with_marks(agents: Sequence[Agent]) -> list[Agent]:
    """The same agents, the ego first, with `MARK` added to the cloud of each helper vehicle.

    A helper with an empty cloud gets no marker, so it sends nothing.
    """
    return [
        replace(agent, cloud=np.concatenate([agent.cloud, MARK]))
        if number > 0 and not agent.roadside and len(agent.cloud)
        else agent
        for number, agent in enumerate(agents)
    ]
