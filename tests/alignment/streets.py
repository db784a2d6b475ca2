"""Made-up streets whose cars, motions and errors are known exactly."""

import numpy as np

from airfusion_perception.alignment.cars import Cars
from airfusion_perception.data.frames import Agent, Scan
from airfusion_perception.geometry.poses import pose_matrix, transform_points

SENSOR = np.array([20.0, 3.5])
HELPER_POSE = pose_matrix([*SENSOR, 0, 0, 0, 0])


def boxes_at(*places):
    return np.array([[x, y, -1.1, 4.5, 2.0, 1.5, yaw] for x, y, yaw in places]).reshape(-1, 7)


def street(rng, cars=16):
    """Four lanes with uneven gaps."""
    lanes = [(-30 + rng.uniform(6, 25, cars // 4).cumsum(), y) for y in (-7, -3.5, 0.5, 7.5)]
    return boxes_at(*((x, y, 0) for xs, y in lanes for x in xs))


def seen(boxes, rng=None, score=0.85):
    """As a detector gives them: a little off, and with either end ahead."""
    boxes = boxes.copy()
    if rng:
        boxes[:, [0, 1, 6]] += rng.normal(0, [0.15, 0.05, 0.02], (len(boxes), 3))
        boxes[:, 6] += np.pi * rng.integers(2, size=len(boxes))
    return Cars(boxes, np.full(len(boxes), score))


def misplaced(boxes, x, y, turn_deg):
    """As the helper has them if its pose is off by this much."""
    moved = boxes.copy()
    error = HELPER_POSE @ pose_matrix([x, y, 0, 0, turn_deg, 0]) @ np.linalg.inv(HELPER_POSE)
    moved[:, :3] = transform_points(error, boxes[:, :3])
    moved[:, 6] += np.radians(turn_deg)
    return moved


def scanned(boxes, rng):
    """Fresh random points on the back and one side of each box, and on the road."""
    parts = [np.column_stack([rng.uniform(-40, 80, (500, 2)), np.full(500, -1.85)])]
    for box in boxes:
        local = rng.uniform(-0.5, 0.5, (300, 3))
        local[:100, 0], local[100:, 1] = -0.5, 0.5
        local[:, 2] = local[:, 2].clip(-0.3)
        pose = pose_matrix([*box[:3], 0, np.degrees(box[6]), 0])
        parts.append(transform_points(pose, local * box[3:6]))
    return np.vstack(parts)


def helper(now, earlier=(), age_ms=0.0, error=(0, 0, 0), rise_m=0.0):
    """A parked helper that recorded the boxes `now`, and each of `earlier` 100 ms before the last.

    It has no annotation at all, so whatever reads a label fails.
    """
    rng = np.random.default_rng(0)
    believed = HELPER_POSE @ pose_matrix([*error[:2], rise_m, 0, error[2], 0])

    def cloud(boxes):
        points = transform_points(np.linalg.inv(HELPER_POSE), scanned(boxes, rng))
        return np.column_stack([points, np.ones(len(points))]).astype(np.float32)

    scans = [Scan(cloud(b), believed, age_ms + 100 * (i + 1)) for i, b in enumerate(earlier)]
    return Agent("helper", None, cloud(now), believed, age_ms, tuple(scans))
