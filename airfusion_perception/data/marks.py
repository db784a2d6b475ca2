"""The mark by which a helper puts itself on the map.

A LiDAR does not see the vehicle that carries it, and the others may have one or two points of it.
But the vehicle knows where it is. So it adds a short row of points to its own cloud. From there on
they are points like any others: their voxels are encoded, compete for the link, and are paid for.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from airfusion_perception.data.frames import Agent

# In the sensor's frame: from under the LiDAR straight ahead, at the height of a car's roof. It
# takes two voxels of 0.8 m on average, and tells the place and the heading, but not the size.
MARK = np.linspace([0, 0, -0.4, 0], [0.8, 0, -0.4, 0], 9, dtype=np.float32)


def with_marks(agents: Sequence[Agent]) -> list[Agent]:
    """The same agents, the ego first. Each helper that is a vehicle has its mark in its cloud.

    A helper with an empty cloud has no scan to send, and stays silent.
    """
    return [
        replace(agent, cloud=np.concatenate([agent.cloud, MARK]))
        if number > 0 and not agent.roadside and len(agent.cloud)
        else agent
        for number, agent in enumerate(agents)
    ]
