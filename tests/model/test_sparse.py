from unittest import mock

import numpy as np
import pytest
import torch
import torch.nn.functional as F

from airfusion_perception.data.pillars import Pillars, voxelise
from airfusion_perception.geometry.grid import Grid
from airfusion_perception.model.backbones.sparse import Sites, SparseStages
from airfusion_perception.model.config import Stage
from airfusion_perception.model.encoders.hull import Hull
from airfusion_perception.model.encoders.pillar_net import ExactPillarNet, PillarTensors, outline

STAGES = [
    Stage(width=6, layers=1, stride=1, up_width=3),
    Stage(width=5, layers=2, stride=2, up_width=4),
    Stage(width=4, layers=1, stride=3, up_width=2),
]


def densely(network, maps, mask):
    """The same network from torch's own convolutions, with the empty cells set to 0."""

    def each_cell(layer, maps):
        return layer(maps.movedim(1, -1)).movedim(-1, 1)

    def kernel(linear, side):
        return linear.weight.view(len(linear.weight), side, side, -1).movedim(-1, 1)

    joined = []
    for stage in network.stages:
        side = stage.stride
        maps = F.conv2d(maps * mask, kernel(stage.down, side), stage.down.bias, side)
        mask = F.max_pool2d(mask, side)
        for block in stage.blocks:
            normed = each_cell(block.norm, maps) * mask
            inner = F.conv2d(normed, kernel(block.conv, 3), block.conv.bias, padding=1)
            maps = maps + each_cell(block.mix, inner.relu())
        maps = each_cell(stage.norm, maps)
        raised = each_cell(stage.up, maps).unflatten(1, (-1, stage.up_width)).transpose(1, 2)
        joined.append(F.pixel_shuffle(raised.flatten(1, 2), stage.total_stride))
    return torch.cat(joined, dim=1).relu()


@pytest.mark.parametrize("share", [0.05, 0.4, 1])
def test_the_sparse_backbone_is_a_masked_dense_one_forward_and_backward(share):
    torch.manual_seed(0)
    network, shape = SparseStages(2, STAGES).double(), (3, 11, 16)  # no multiple of the strides
    occupied = torch.rand(shape) < share
    rows = torch.randn(int(occupied.sum()), 2, dtype=torch.float64, requires_grad=True)
    ours = network(rows, Sites(shape, occupied.flatten().nonzero()[:, 0]))

    occupied = F.pad(occupied, (0, 2, 0, 1))
    maps = rows.new_zeros(*occupied.shape, 2).index_put((occupied,), rows).movedim(-1, 1)
    theirs = densely(network, maps, occupied[:, None].double()).movedim(1, -1)[occupied]
    torch.testing.assert_close(ours, theirs)
    inputs, weights = [rows, *network.parameters()], torch.rand_like(ours)
    torch.testing.assert_close(*(torch.autograd.grad(y, inputs, weights) for y in (ours, theirs)))


def test_no_sites_give_no_rows():
    nothing = Sites((1, 8, 8), torch.zeros(0, dtype=torch.int64))
    assert SparseStages(2, STAGES)(torch.zeros(0, 2), nothing).shape == (0, 9)


def test_the_hull_is_the_maximum_of_a_linear_map_forward_and_backward():
    torch.manual_seed(0)
    count = torch.tensor(np.random.default_rng(0).integers(1, 40, 200))
    points, centre = torch.randn(int(count.sum()), 4), torch.randn(200, 3)
    directions = torch.randn(32, 3, requires_grad=True)
    ours = Hull.apply(directions, points, count, centre)
    offsets = points[:, :3] - centre.repeat_interleave(count, dim=0)
    theirs = torch.segment_reduce(offsets @ directions.T, "max", lengths=count)
    torch.testing.assert_close(ours, theirs)
    weights = torch.rand_like(ours)
    gradients = (torch.autograd.grad(y, directions, weights)[0] for y in (ours, theirs))
    torch.testing.assert_close(*gradients, atol=1e-3, rtol=1e-4)


def test_the_outline_leaves_out_the_road_and_is_the_same_on_any_device():
    rng = np.random.default_rng(0)
    road = np.column_stack([rng.uniform(0, 0.8, (50, 2)), np.full(50, -1.9)])
    car = rng.uniform([0, 0, -1.6], [0.3, 0.8, -0.5], (50, 3))
    car[0, 0] = 0.3
    others = rng.uniform([0.8, 0, -3], [8, 8, 1], (400, 3))
    cloud = np.pad(np.concatenate([road, car, others]), ((0, 0), (0, 1))).astype(np.float32)
    grid = Grid(range_m=(0, 0, -3, 8, 8, 1), voxel_m=0.8)
    cell, count, points = voxelise(cloud, grid, 128)
    pillars = Pillars(grid, np.zeros((1, 3)), 0 * cell, cell, count, points)
    tensors = PillarTensors.of(pillars, torch.device("cpu"))
    reach = outline(tensors, 0.8)
    assert reach[0, 0] == pytest.approx((0.3 - 0.4) / 0.2)
    with mock.patch.object(torch.Tensor, "is_cpu", False):
        torch.testing.assert_close(outline(tensors, 0.8), reach)
        network = ExactPillarNet()
        elsewhere = network(tensors, 0.8)
    torch.testing.assert_close(network(tensors, 0.8), elsewhere)
