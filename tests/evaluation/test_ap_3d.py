"""`ap_3d` against Qhull's volumes and a plain loop over the detections."""

import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.spatial import ConvexHull, HalfspaceIntersection

from airfusion_perception.evaluation.metrics.matches import Matches, match_record
from airfusion_perception.geometry.detections import Detections


def half_spaces(box):
    cos, sin = np.cos(box[6]), np.sin(box[6])
    axes = np.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]])
    normals = np.vstack([axes, -axes])
    return np.column_stack([normals, -normals @ box[:3] - np.tile(box[3:6] / 2, 2)])


def qhull_iou(a, b):
    if np.linalg.norm(a[:3] - b[:3]) > 7:
        return 0
    faces = np.vstack([half_spaces(a), half_spaces(b)])
    sides = np.column_stack([faces[:, :3], np.ones(12)])
    *centre, radius = linprog([0, 0, 0, -1], sides, -faces[:, 3], bounds=(None, None)).x
    if radius < 1e-6:
        return 0
    shared = ConvexHull(HalfspaceIntersection(faces, np.array(centre)).intersections).volume
    return shared / (a[3:6].prod() + b[3:6].prod() - shared)


def plain_ap(frames, threshold):
    ranked = []
    for scores, iou in frames:
        free = set(range(iou.shape[1]))
        for score, row in zip(scores, iou, strict=True):
            best = max(free, key=row.__getitem__, default=None)
            ranked.append((score, best is not None and row[best] >= threshold))
            free -= {best} if ranked[-1][1] else set()
    hits = [hit for _, hit in sorted(ranked, reverse=True)]
    precision = [sum(hits[: n + 1]) / (n + 1) for n in range(len(hits))]
    total = sum(iou.shape[1] for _, iou in frames)
    return sum(max(precision[n:]) for n, hit in enumerate(hits) if hit) / total


def test_ap_3d_agrees_with_an_independent_computation():
    rng, matches, frames = np.random.default_rng(0), Matches(), []
    for _ in range(6):
        truth = rng.uniform([-20, -8, -1.5, 3.5, 1.6, 1.3, -3], [20, 8, -0.5, 5, 2.1, 2, 3], (8, 7))
        noise = rng.normal(0, [0.2, 0.2, 0.35, 0.2, 0.1, 0.2, 0.05], (12, 7))
        found = Detections(truth[rng.integers(8, size=12)] + noise, np.sort(rng.random(12))[::-1])
        matches.add(match_record(found, truth, 0, True), "street")
        frames.append(
            (found.scores, np.array([[qhull_iou(a, b) for b in truth] for a in found.boxes]))
        )
    metrics = matches.metrics()
    for threshold, ap in metrics["ap_3d"].items():
        assert 0 < ap == pytest.approx(plain_ap(frames, float(threshold)), abs=1e-12)
    assert metrics["ap_3d"]["0.7"] < metrics["ap"]["0.7"] / 2
