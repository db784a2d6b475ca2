"""3D voxels, direction bins, crops in place, and the channels that inference skips."""

import numpy as np
import pytest
import torch

from airfusion_perception.common.seeds import seed_of
from airfusion_perception.data.dataset import Dataset, DatasetSettings
from airfusion_perception.data.pillars import join_pillars, make_pillars, points_in_grid
from airfusion_perception.geometry.grid import Grid
from airfusion_perception.model.maps import Maps
from airfusion_perception.runs.config import Invocation
from airfusion_perception.runs.models import build_model
from airfusion_perception.runs.schema import Train

GRID = Grid(range_m=(-32, -16, -3, 32, 16, 1))
STAGES = [{"width": 64, "layers": 1, "up_width": 40}, {"width": 64, "layers": 1, "up_width": 40}]


def fresh(name, **changes):
    torch.manual_seed(0)
    config = Invocation("train", (f"model={name}",)).settings(Train).model
    grid = GRID.replace(slices=config.grid.slices)
    return build_model(config.replace(grid=grid, stages=STAGES, **changes)).eval()


def run(model, rows, grid):
    return model(Maps.from_rows(rows, grid)).values


@pytest.fixture(scope="module")
def agents(split):
    data = Dataset(split, DatasetSettings())
    return data.read(data.keys[0], seed_of(0)).frame.agents


def test_voxels_hold_the_points_of_their_slice(agents):
    grid = GRID.replace(slices=5)
    voxels, points = make_pillars(agents[:1], grid, 256), points_in_grid(agents[0], grid)
    size_m = np.array([0.4, 0.4, 0.8])
    offsets = voxels.points[:, :3] - voxels.centres().repeat(voxels.count, axis=0)
    assert (np.abs(offsets) <= size_m / 2 + 1e-5).all()
    assert len(voxels.points) == len(points) and len(set(grid.locate(voxels.cell)[0])) > 2


@torch.no_grad()
def test_the_ego_stacks_the_slices_as_channels():
    model, seen = fresh("voxelnet"), []
    grid, rows = model.config.grid, torch.rand(2, 16)
    model.backbone.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0][0]))
    run(model, [((np.array([0, 3]) * grid.height + 7) * grid.width + 9, rows)], grid)
    assert torch.equal(seen[0][:, 7, 9], torch.cat([rows[0], torch.zeros(32), rows[1]]))
    assert seen[0].count_nonzero() == 32


@pytest.mark.parametrize("yaw", [-3.0, -1.5, 0.0, 0.7, 0.9, 3.1])
def test_the_direction_bins_tell_front_from_back(yaw):
    head = fresh("opencood", anchors={"directions": {}}).head.coder
    targets = head.targets(np.array([[5, 3, -1, 4.5, 2, 1.5, yaw]]), None, GRID)
    targets.codes[:, 6] += np.pi  # the sine loss cannot tell this from the truth
    found = head.decode(GRID, targets.index, targets.codes, np.ones(len(targets.index)))
    assert found.boxes[:, 6] == pytest.approx(yaw)


@torch.no_grad()
def test_crops_in_place_have_the_outputs_and_targets_of_the_whole(agents):
    model = fresh("opencood", neck=[{"width": 32, "stride": 2}])
    parts = GRID.part(0, 8, 64, 96), GRID.part(16, 48, 64, 96)
    crops = [make_pillars(agents[:1], part, 256) for part in parts]
    values = model.encode_frames(join_pillars(crops), crops).voxels[1].values
    cropped = run(model, [(crops[1].cell, values)], parts[1])[0]
    whole = model.voxels(make_pillars(agents[:1], GRID, 256))
    uncropped = run(model, [(whole.cell, whole.values)], GRID)[0]
    boxes = np.array([[6, 3, -1, 4.5, 2, 1.5, 0.1]])
    targets, moved = (
        model.head.coder.targets(boxes, None, part, GRID) for part in (GRID, parts[1])
    )
    assert len(moved.index) and np.array_equal(moved.codes, targets.codes)
    torch.testing.assert_close(cropped[moved.index], uncropped[targets.index], atol=1e-4, rtol=0)


@torch.no_grad()
def test_skipping_dead_channels_changes_no_output(agents):
    model = fresh("opencood", neck=[{"width": 64, "kernel": 1}, {"width": 64, "norm": True}])
    for norm in model.norms()[1:]:
        off = torch.rand(len(norm.weight)) < 0.6
        norm.weight[off], norm.bias[off] = 1e-4 * torch.randn(int(off.sum())), -1e-3
    voxels = model.voxels(make_pillars(agents[:1], GRID, 32))
    rows = [(voxels.cell, voxels.values + torch.randn_like(voxels.values))]
    expected = run(model, rows, GRID)
    torch.testing.assert_close(run(model.for_inference(), rows, GRID), expected)
    assert model._pruned(Maps.from_rows(rows, GRID)).values.shape[1] < 64
