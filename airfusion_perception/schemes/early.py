"""Early fusion."""

import math
from dataclasses import replace

import numpy as np

from airfusion_perception.fusion.agents import Agents
from airfusion_perception.fusion.exchange import Exchange
from airfusion_perception.fusion.packets import send_packets
from airfusion_perception.fusion.scheme import SelectingScheme, unheard
from airfusion_perception.radio.medium import Medium

_OFFSET_BITS = 3  # for x, and for y, within the pillar
_HEIGHT_STEP_M = 1 / 16
_INTENSITY_BITS = 5
_POSITION_BITS = 3 * 16  # of the sensor, in centimetres


class Early(SelectingScheme):
    """Helpers send raw points digitally, pillar by pillar, and the ego encodes them itself.

    Where the model scores its voxels, the points on vehicles go first and the others not at all.
    """

    name = "early"
    sends = "points"

    def exchange(self, agents: Agents, medium: Medium) -> Exchange:
        views = agents.views
        assert views is not None
        pillars, grid = views.pillars, views.pillars.grid
        score, priorities = views.pillar_scores()
        wanted = np.isin(pillars.agent, agents.helpers)
        if self.selection and score is not None:
            # By the score and not the priority, since a point tells nothing about its neighbours
            wanted &= score >= self.threshold
        offered = np.flatnonzero(wanted)
        agent, count = pillars.agent[offered], pillars.count[offered]
        priority = count if priorities is None else priorities[offered]

        height_bits = math.ceil(math.log2((grid.range_m[5] - grid.range_m[2]) / _HEIGHT_STEP_M))
        point_bits = 2 * _OFFSET_BITS + height_bits + _INTENSITY_BITS * views.needs_intensity
        payload_bits = count * (point_bits + 1)  # one more bit says whether the pillar goes on
        arrived = offered[
            send_packets(
                agent, pillars.cell[offered], priority, payload_bits, medium, _POSITION_BITS
            )
        ]

        keep = pillars.agent == 0
        keep[arrived] = True
        points = pillars.points[np.repeat(keep, pillars.count)]
        sent = points[pillars.count[pillars.agent == 0].sum() :]
        step = np.array(
            [*[grid.voxel_m / 2**_OFFSET_BITS] * 2, _HEIGHT_STEP_M, 2.0**-_INTENSITY_BITS]
        )
        low = np.array([*grid.range_m[:3], 0])
        sent[:] = low + (np.floor((sent - low) / step) + 0.5) * step
        sent[:, 3] = sent[:, 3].clip(max=1) * views.needs_intensity
        received = replace(
            pillars,
            origins=pillars.origins.round(2),
            agent=pillars.agent[keep],
            cell=pillars.cell[keep],
            count=pillars.count[keep],
            points=points,
        )
        cells = np.unique(pillars.cell[arrived])
        return Exchange(received, cells, unheard(agent, pillars.agent[arrived]))
