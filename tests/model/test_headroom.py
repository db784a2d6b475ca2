import numpy as np
import pytest
import torch

from airfusion_perception.common.errors import InputError
from airfusion_perception.data.frames import Agent
from airfusion_perception.data.pillars import make_pillars
from airfusion_perception.geometry.grid import Grid
from airfusion_perception.model.detector import Detector
from airfusion_perception.model.encoders.headroom import lower_parts
from airfusion_perception.model.encoders.pillar_net import PillarTensors
from airfusion_perception.runs.models import open_checkpoint
from airfusion_perception.runs.training import warm_start

GRID = Grid(range_m=(0, 0, -4, 8.8, 5.6, 2), voxel_m=0.8)  # no multiple of the patch


def pillars_of(seed, points, heights_m):
    rng = np.random.default_rng(seed)
    low, high = [0, 0, heights_m[0], 0], [8.8, 5.6, heights_m[1], 1]
    clouds = rng.uniform(low, high, (2, points, 4)).astype(np.float32)
    return make_pillars([Agent("", None, cloud, np.eye(4)) for cloud in clouds], GRID, 64)


@pytest.mark.parametrize("points", [0, 1, 60, 2000])
def test_the_lower_parts_are_those_of_a_plain_loop(points):
    pillars = pillars_of(points, points, (-4, 2))
    lower = lower_parts(PillarTensors.of(pillars, torch.device("cpu")), GRID, 4, 2.0)
    whole = np.split(pillars.points, pillars.count.cumsum())[:-1]
    _, row, column = GRID.locate(pillars.cell)
    squares = list(zip(pillars.agent, row // 4, column // 4, strict=True))
    assert len(lower.count) == len(whole)
    for n, own in enumerate(whole):
        floor = min(p[:, 2].min() for p, s in zip(whole, squares, strict=True) if s == squares[n])
        kept = own[(own[:, 2] <= floor + 2) | (own[:, 2] == own[:, 2].min())]
        np.testing.assert_array_equal(lower.points[lower.pillar == n], kept)
        assert lower.count[n] == len(kept)
        assert lower.centre[n].tolist() == pytest.approx(
            [*pillars.centres()[n, :2], floor + 1], abs=1e-5
        )
    assert (lower.pillar.diff() >= 0).all()  # the hull reads one pillar after the other


def test_a_warm_start_changes_nothing_until_something_hangs_overhead():
    trained = open_checkpoint("keen")
    grown = Detector(trained.config.replace(headroom_m=2))
    warm_start(grown, "keen")
    clear, overhung = pillars_of(0, 500, (-1.9, 0)), pillars_of(0, 500, (-1.9, 2))
    torch.testing.assert_close(grown.voxels(clear).values, trained.voxels(clear).values)
    assert not torch.allclose(grown.voxels(overhung).values, trained.voxels(overhung).values)
    torch.testing.assert_close(grown.backbone.state_dict(), trained.backbone.state_dict())


def test_a_warm_start_drops_no_weights():
    trained = open_checkpoint("keen")
    with pytest.raises(
        InputError, match=r"weights in .*keen.* 'encoder.first.weight' is \[11, 48\]"
    ):
        warm_start(Detector(trained.config.replace(features=6)), "keen")
    with pytest.raises(InputError, match="has no place"):
        warm_start(Detector(trained.config.replace(stages=trained.config.stages[:2])), "keen")


def test_only_a_sparse_model_has_headroom():
    with pytest.raises(InputError, match=r"model\.headroom_m needs model\.sparse"):
        open_checkpoint("compact").config.replace(headroom_m=2)
