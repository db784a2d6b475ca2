import numpy as np
import pytest
import shapely

from airfusion_perception.geometry.boxes import footprints
from airfusion_perception.geometry.grid import Grid
from airfusion_perception.training.augment.base import Scene
from airfusion_perception.training.augment.pasting import Pasting
from tests.training.small import prepare

GRID = Grid(range_m=(-40, -40, -6, 40, 40, 4))
ROAD, CAR = 2.0, 3.0  # intensities that no clutter has


def street(slope, seed=0):
    """Twelve cars in two queues, of which the last has three returns, and the road under them."""
    rng = np.random.default_rng(seed)
    x, y = np.tile(np.arange(6) * 6.0 - 15, 2), np.repeat([-2.0, 2.0], 6)
    boxes = np.column_stack([x, y, slope * y - 1.15, np.tile([4.5, 1.9, 1.5, 0], (12, 1))])
    ground = rng.uniform(-40, 40, (8000, 2))
    road = np.column_stack([ground, slope * ground[:, 1] - 1.9, np.full(8000, ROAD)])
    box = boxes.repeat([50] * 11 + [3], axis=0)
    on_cars = box[:, :3] + rng.uniform(-0.3, 0.45, (len(box), 3)) * box[:, 3:6]
    return boxes, np.r_[road, np.column_stack([on_cars, np.full(len(box), CAR)])].astype(np.float32)


def above(points, box):
    return points[shapely.contains_xy(shapely.Polygon(footprints(box[None])[0]), *points[:, :2].T)]


@pytest.mark.parametrize("slope", [0, 0.03])
def test_a_copy_has_its_original_s_points_and_stands_free_on_the_ground(slope):
    copies = 0
    for seed in range(8):
        boxes, points = street(slope, seed)
        pasting = Pasting.draw(Scene(boxes, GRID, points.copy), np.random.default_rng(seed))
        pasted, copies = pasting.apply(points), copies + len(pasting.copies)
        assert np.array_equal(points, street(slope, seed)[1]) and pasted.dtype == points.dtype
        outlines = shapely.polygons(footprints(pasting.vehicles))
        assert shapely.union_all(outlines).area == pytest.approx(shapely.area(outlines).sum())
        for original, copy in zip(pasting.originals, pasting.copies, strict=True):
            before, after = (
                above(p[p[:, 3] == CAR], b)[:, :3] - b[:3]
                for p, b in ((points, original), (pasted, copy))
            )
            assert len(before) == 50
            np.testing.assert_allclose(after, before, atol=1e-4)
            assert copy[2] - 0.75 == pytest.approx(slope * copy[1] - 1.9, abs=0.1)
    assert copies > 30


def test_no_copy_is_put_on_a_hill():
    boxes, points = street(0)
    points[np.abs(points[:, 1]) > 4, 2] += 2
    pastings = [
        Pasting.draw(Scene(boxes, GRID, points.copy), np.random.default_rng(s)) for s in range(20)
    ]
    copies = np.concatenate([pasting.copies for pasting in pastings])
    assert len(copies) and np.abs(copies[:, 1]).max() < 7


def test_clutter_fills_its_clumps_and_no_vehicle():
    boxes, points = street(0)
    returns = 0
    for seed in range(8):
        pasting = Pasting.draw(Scene(boxes, GRID, points.copy), np.random.default_rng(seed))
        clutter = (pasted := pasting.apply(points))[pasted[:, 3] <= 1]
        clumps = shapely.union_all(shapely.polygons(footprints(pasting.clumps))).buffer(1e-3)
        assert shapely.contains_xy(clumps, *clutter[:, :2].T).all()
        for box in pasting.vehicles:
            assert not (np.abs(above(clutter, box)[:, 2] - box[2]) < 0.59).any()
        returns += len(clutter)
    assert returns > 500


def test_a_crop_with_no_vehicle_and_no_point_still_gets_clutter():
    pasting = Pasting.draw(
        Scene(np.empty((0, 7)), GRID, np.empty((0, 4), np.float32).copy), np.random.default_rng(0)
    )
    assert len(pasting.apply(np.empty((0, 4), np.float32))) and pasting.vehicles.shape == (0, 7)


def test_the_copies_of_a_sample_are_targets_too(split):
    plain, pasted = (
        sum(len(set(batches.sample(number).targets[1].box)) for number in range(6))
        for _, batches in (prepare(split, f"train.pasted_share={share}") for share in (0, 1))
    )
    assert pasted > 1.1 * plain > 0
