from dataclasses import replace

import numpy as np
import pytest
import shapely
import torch

import airfusion_perception as af
from airfusion_perception.common.seeds import seed_of
from airfusion_perception.data.dataset import Dataset, DatasetSettings
from airfusion_perception.data.pillars import make_pillars
from airfusion_perception.features.received import ReceivedFeatures
from airfusion_perception.geometry.boxes import footprints
from airfusion_perception.geometry.overlap import iou_matrix
from airfusion_perception.geometry.poses import pose_matrix, transform_points
from airfusion_perception.model.second_stage.frustums import MOST_POINTS, frustums
from airfusion_perception.model.second_stage.network import SecondStage
from airfusion_perception.model.second_stage.proposals import Proposals
from airfusion_perception.runs.models import open_checkpoint

ORIGIN = np.zeros(3)


def scattered(seed, points=1400):
    """Level rays, and boxes all round: one across the sectors' seam, and one on the sensor."""
    rng = np.random.default_rng(seed)
    cloud = np.column_stack([rng.uniform(-30, 30, (points, 2)), np.zeros(points)])
    places = np.r_[rng.uniform(-22, 22, (10, 2)), [[-15, 0.1], [0.3, 0.2]]]
    sizes = rng.uniform([3, 1.5, 1.4, -4], [11, 2.5, 3, 4], (12, 4))
    return cloud.astype(np.float32), np.column_stack([places, np.zeros(12), sizes])


@pytest.mark.parametrize("seed", range(4))
def test_the_groups_are_those_that_shapely_finds(seed):
    cloud, boxes = scattered(seed)
    _, count, sizes = frustums(cloud, ORIGIN, boxes)
    points = shapely.points(cloud[:, :2])
    rays, lines = (shapely.linestrings(cloud[:, None, :2] * [[0], [far]]) for far in (1, 1e3))
    for box, found in zip(boxes, sizes, strict=True):
        body, around = (
            shapely.Polygon(footprints((box + np.r_[0, 0, 0, 2 * m, 2 * m, 0, 0])[None])[0])
            for m in (0.4, 2.5)
        )
        inside, near = body.contains(points), around.contains(points)
        behind, before = body.intersects(rays) & ~near, body.intersects(lines) & ~near
        assert found.tolist() == [
            g.sum() for g in (inside, near & ~inside, behind, before & ~behind)
        ]
    assert (sizes > 0).any(axis=0).all()
    assert np.array_equal(count, np.minimum(sizes, MOST_POINTS).sum(axis=1))


def test_a_ray_over_the_roof_says_nothing_of_a_box():
    box = np.array([[20.0, 0, -1, 4, 2, 1.5, 0]])
    through, over = np.float32([[[40, 0, -2]], [[40, 0, 1]]])
    assert frustums(through, ORIGIN, box)[2].tolist() == [[0, 0, 1, 0]]
    assert frustums(over, ORIGIN, box)[1].tolist() == [0] == frustums(over[:0], ORIGIN, box)[1]


@pytest.mark.parametrize("mirror", [1, -1])
def test_the_features_do_not_depend_on_the_frame(mirror):
    cloud, boxes = scattered(0, points=150)
    pose = pose_matrix([50, -20, 1, 0, 70, 0]) @ np.diag([1, mirror, 1, 1])
    moved = boxes.copy()
    moved[:, :3], moved[:, 6] = transform_points(pose, boxes[:, :3]), mirror * boxes[:, 6]
    moved[:, 6] += np.radians(70)
    here, count, sizes = frustums(cloud, ORIGIN, boxes)
    there = frustums(transform_points(pose, cloud).astype(np.float32), pose[:3, 3], moved)[0]
    whole = (sizes <= MOST_POINTS).all(axis=1)
    assert whole.sum() > 8
    for first, second, all_kept in zip(
        *(np.split(rows, count.cumsum()[:-1]) for rows in (here, there)), whole, strict=True
    ):
        if all_kept:
            assert np.sort(first, axis=0) == pytest.approx(np.sort(second, axis=0), abs=1e-3)


@pytest.fixture(scope="module")
def sensed(split):
    model, data = open_checkpoint("wary").for_inference(), Dataset(split, DatasetSettings())
    frame = data.read(data.keys[0], seed_of(0)).frame
    pillars = make_pillars(frame.agents, model.config.grid, model.config.max_points)
    return model, pillars, model.voxels(pillars)


def proposals_of(model, pillars, voxels, k):
    own = ReceivedFeatures.alone(voxels.take(voxels.agent == k))
    found = model.propose([model.receive(own)], pillars.grid)[0]
    return found, Proposals.of(found, own, pillars, k)


def test_a_box_comes_back_from_its_code(sensed):
    found, proposals = proposals_of(*sensed, 1)
    boxes = found.boxes + np.random.default_rng(0).uniform(-0.6, 0.6, found.boxes.shape)
    back = proposals.decode(proposals.encode(boxes))
    assert set(proposals.signs.prod(axis=1)) == {-1, 1}
    assert back[:, :6] == pytest.approx(boxes[:, :6])
    assert iou_matrix(back, boxes).diagonal() == pytest.approx(1)


def test_untrained_it_passes_the_proposals_on(sensed):
    found, proposals = proposals_of(*sensed, 0)
    checked = SecondStage().refine(proposals)
    assert checked.boxes == pytest.approx(found.boxes, abs=1e-5)
    assert checked.scores == pytest.approx(found.scores, abs=1e-5)


def test_joined_proposals_give_what_each_gives_alone(sensed):
    parts, stage = [proposals_of(*sensed, k)[1] for k in (0, 1)], sensed[0].second_stage
    torch.testing.assert_close(stage(Proposals.join(parts)), torch.cat(list(map(stage, parts))))


@pytest.mark.parametrize("k", [0, 1])
def test_an_agent_reads_its_own_rays_and_no_others(sensed, k):
    model, pillars, voxels = sensed
    own, mine = voxels.take(voxels.agent == k), pillars.agent.repeat(pillars.count) == k

    def scores(raised):
        points = pillars.points + raised[:, None] * np.float32([0, 0, 0.5, 0])
        return model.find(ReceivedFeatures.alone(own), replace(pillars, points=points), k).scores

    as_sensed = scores(np.zeros_like(mine))
    assert np.array_equal(scores(~mine), as_sensed) and not np.array_equal(scores(mine), as_sensed)


def test_rays_that_pass_through_a_box_lower_its_score(sensed):
    """The RPN's boxes stay as they are. Behind each far one, the rays now end on a wall."""
    model, pillars, voxels = sensed
    found, before = proposals_of(*sensed, 0)
    far = found.take((np.hypot(*found.boxes[:, :2].T) > 25) & (found.scores > 0.5))
    passing = far.boxes[:, None, :3] + np.random.default_rng(0).uniform(-0.5, 0.5, (60, 3))
    wall = np.pad(1.3 * passing.reshape(-1, 3), [(0, 0), (0, 1)]).astype(np.float32)
    count = pillars.count.copy()
    count[0] += len(wall)
    pierced = replace(pillars, points=np.r_[wall, pillars.points], count=count)
    own = ReceivedFeatures.alone(voxels.take(voxels.agent == 0))
    before, after = (
        model.second_stage.refine(Proposals.of(far, own, each, 0)).scores
        for each in (pillars, pierced)
    )
    assert len(before) > 3 and after.mean() < before.mean() - 0.05


def test_it_can_be_left_out_but_not_made_up(split):
    frame, model = af.open_dataset("opv2v", root=split)[0], af.load_model("wary")
    checked, plain = (af.perceive(model, frame, second_stage=on) for on in (True, False))
    assert checked.ledger.total_ms == plain.ledger.total_ms
    assert len(plain.scores) and not np.array_equal(checked.scores, plain.scores)
    with pytest.raises(ValueError, match="second_stage=true needs a checkpoint that has one"):
        af.load_model("alert", second_stage=True)


def test_a_frame_with_no_proposal_has_no_box():
    road = np.array([[20, 0, -1.9, 1]])
    assert not len(af.perceive(af.load_model("wary"), af.make_frame([road], [np.eye(4)])).boxes)
