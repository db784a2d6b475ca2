"""What each agent works out for itself, before anything is sent."""

from dataclasses import replace
from functools import cache, partial

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import NDArray

from airfusion_perception.data.frames import Agent, Frame
from airfusion_perception.data.pillars import Pillars, make_pillars
from airfusion_perception.features.received import ReceivedFeatures
from airfusion_perception.features.voxels import Voxels
from airfusion_perception.fusion.agents import Agents, Views
from airfusion_perception.geometry.boxes import upright_boxes
from airfusion_perception.geometry.detections import Detections
from airfusion_perception.geometry.grid import Grid, Range
from airfusion_perception.geometry.poses import pose_matrix
from airfusion_perception.model.detector import Detector

_HALF_A_CAR_M = 2.5


def sense(model: Detector, frame: Frame, pillars: Pillars, range_m: Range) -> Agents:
    """Encode the `pillars` of each agent of `frame`. Its own boxes are found when asked for.

    `range_m` is where boxes count, in the ego's frame.
    """
    voxels = model.voxels(pillars)

    @cache
    def boxes(k: int) -> Detections:
        if k and model.reads_absolute_positions:
            return _detect_in_own_frame(model, frame.agents[k])
        return model.find(ReceivedFeatures.alone(voxels.take(voxels.agent == k)), pillars, k)

    views = Views(
        pillars,
        cache(partial(_voxel_of_pillar, model, pillars, voxels)),
        boxes,
        range_m,
        model.config.nms_iou,
        needs_intensity=model.reads_absolute_positions,
    )
    return replace(model.agents(voxels), views=views)


def detect_alone(model: Detector, own: Voxels, grid: Grid | None = None) -> Detections:
    """What the RPN finds in one agent's voxels, with no help. `grid` is that of a smaller map."""
    return model.detect(model.receive(ReceivedFeatures.alone(own)), grid or model.config.grid)


def _detect_in_own_frame(model: Detector, agent: Agent) -> Detections:
    """OpenCOOD's networks were trained with the sensor at the origin. The boxes move afterwards."""
    config = model.config
    pillars = make_pillars([replace(agent, to_ego=np.eye(4))], config.grid, config.max_points)
    found = detect_alone(model, model.voxels(pillars))
    poses = np.zeros((len(found.boxes), 6))
    poses[:, :3], poses[:, 4] = found.boxes[:, :3], np.degrees(found.boxes[:, 6])
    return replace(
        found, boxes=upright_boxes(agent.to_ego @ pose_matrix(poses), found.boxes[:, 3:6])
    )


def _voxel_of_pillar(model: Detector, pillars: Pillars, voxels: Voxels) -> NDArray:
    """After the backbone, every agent has a row for each cell of a coarser grid."""
    if model.config.fuse_at == "pillars":
        return np.arange(len(pillars.cell))
    grid, (_, row, column) = model.voxel_grid, pillars.grid.locate(pillars.cell)
    # A class score peaks at a vehicle's centre, so a pillar takes the best cell within half a car.
    stride, reach = model.head.stride, round(_HALF_A_CAR_M / grid.voxel_m)
    scores = torch.as_tensor(voxels.score, device="cpu").view(-1, grid.height, grid.width)
    best = F.max_pool2d(scores, 2 * reach + 1, 1, reach, return_indices=True)[1].numpy()
    return pillars.agent * grid.cells + best[pillars.agent, row // stride, column // stride]
