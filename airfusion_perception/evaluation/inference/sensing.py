"""Each agent's own encoding and detection, before anything is sent."""

from dataclasses import replace
from functools import cache, partial

import numpy as np

from airfusion_perception.data.frames import Agent, Frame
from airfusion_perception.data.pillars import Pillars
from airfusion_perception.features.received import ReceivedFeatures
from airfusion_perception.features.voxels import Voxels
from airfusion_perception.fusion.agents import Agents, Views
from airfusion_perception.geometry.boxes import upright_boxes
from airfusion_perception.geometry.detections import Detections
from airfusion_perception.geometry.grid import Grid, Range
from airfusion_perception.geometry.poses import pose_matrix
from airfusion_perception.model.base import CooperativeModel


def sense(model: CooperativeModel, frame: Frame, pillars: Pillars, range_m: Range) -> Agents:
    """Encode the `pillars` of each agent of `frame`. Its own boxes are found when asked for.

    `range_m` is where boxes count, in the ego's frame.
    """
    voxels = model.voxels(pillars)

    @cache
    def boxes(k: int) -> Detections:
        if k and model.absolute_positions:
            return _detect_in_own_frame(model, frame.agents[k])
        return model.find(ReceivedFeatures.alone(voxels.take(voxels.agent == k)), pillars, k)

    views = Views(
        pillars,
        cache(partial(model.pillar_scores, pillars, voxels, boxes)),
        boxes,
        range_m,
        model.config.nms_iou,
        needs_intensity=model.reads_intensity,
    )
    return replace(agents_of(model, voxels), views=views)


def agents_of(model: CooperativeModel, voxels: Voxels, grid: Grid | None = None) -> Agents:
    """A frame's voxels with what a scheme has to know about them. `grid` is that of a crop."""
    cells, helpers = model.cell_count(grid or model.config.grid), tuple(range(1, voxels.agents))
    return Agents(voxels, helpers, cells, model.pooling, model.statistics)


def _detect_in_own_frame(model: CooperativeModel, agent: Agent) -> Detections:
    """For a network that expects its sensor at the origin. The boxes are moved afterwards."""
    pillars = model.config.pillars([replace(agent, to_ego=np.eye(4))])
    found = model.find(ReceivedFeatures.alone(model.voxels(pillars)), pillars)
    poses = np.zeros((len(found.boxes), 6))
    poses[:, :3], poses[:, 4] = found.boxes[:, :3], np.degrees(found.boxes[:, 6])
    return replace(
        found, boxes=upright_boxes(agent.to_ego @ pose_matrix(poses), found.boxes[:, 3:6])
    )
