"""The input of the second stage: proposed boxes with the points and voxels around them."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import NDArray
from scipy.special import logit

from airfusion_perception.data.pillars import Pillars
from airfusion_perception.features.received import ReceivedFeatures
from airfusion_perception.geometry.boxes import box_coordinates
from airfusion_perception.geometry.detections import Detections
from airfusion_perception.model.encoders.base import MIN_CANDIDATE_SCORE
from airfusion_perception.model.heads.anchor_free import USUAL_CAR
from airfusion_perception.model.receivers import signal_share
from airfusion_perception.model.second_stage.frustums import box_sights, frustums

SHAPE_FEATURES, SUPPORT_FEATURES = 11, 6


@dataclass(frozen=True)
class Proposals:
    """B boxes, each with the evidence that one agent has of it.

    A box's code is that of `CellCoder`, in the frame of its proposal. That frame is flipped so
    that the sensor always lies in the same quadrant.
    """

    boxes: NDArray  # [B, 7]
    signs: NDArray  # [B, 2], of that frame's axes
    points: NDArray  # [M, POINT_FEATURES], box after box
    count: NDArray  # [B], of those points
    shape: NDArray  # [B, features], the box's size, how the sensor sees it, and its groups' sizes
    support: NDArray  # [B, features], the first stage's logit, and the voxels behind the proposal

    @classmethod
    def of(
        cls, found: Detections, received: ReceivedFeatures, pillars: Pillars, k: int
    ) -> "Proposals":
        """The evidence for the boxes `found`, which agent `k` detected in `received`."""
        boxes, sensor = found.boxes, pillars.origins[k]
        first, end = np.r_[0, pillars.count.cumsum()][pillars.agent.searchsorted([k, k + 1])]
        points, count, sizes = frustums(pillars.points[first:end], sensor, boxes)
        sight = box_sights(sensor, boxes)
        signs = np.where(sight < 0, -1.0, 1.0)
        range_m = np.linalg.norm(sight, axis=1, keepdims=True).clip(1)
        view = np.abs(sight) / range_m, np.log(range_m) - 3.5, (boxes[:, 2:3] - sensor[2]) / 2
        shape = np.hstack(
            [3 * np.log(boxes[:, 3:6] / USUAL_CAR[1:]), *view, np.log1p(sizes) / 2 - 1]
        )
        support = _support(found, received, pillars)
        return cls(boxes, signs, points, count, shape, support)

    @classmethod
    def join(cls, parts: Sequence["Proposals"]) -> "Proposals":
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))

    def encode(self, boxes: NDArray) -> NDArray:
        """One box for each proposal [B, 7] -> their codes [B, 8]."""
        offset = box_sights(self.boxes[:, :3], np.column_stack([boxes[:, :6], self.boxes[:, 6]]))
        turn = 2 * (boxes[:, 6] - self.boxes[:, 6]) * self.signs.prod(axis=1)
        size, lift = np.log(boxes[:, 3:6] / USUAL_CAR[1:]), boxes[:, 2] - self.boxes[:, 2]
        return np.column_stack([offset * self.signs, lift, size, np.sin(turn), np.cos(turn)])

    def decode(self, codes: NDArray) -> NDArray:
        (along, across), yaw = (codes[:, :2] * self.signs).T, self.boxes[:, 6]
        cos, sin = np.cos(yaw), np.sin(yaw)
        shift = np.column_stack(
            [along * cos - across * sin, along * sin + across * cos, codes[:, 2]]
        )
        turn = np.arctan2(codes[:, 6], codes[:, 7]) / 2 * self.signs.prod(axis=1)
        size = np.exp(codes[:, 3:6].clip(-5, 5)) * USUAL_CAR[1:]
        return np.column_stack(
            [self.boxes[:, :3] + shift, size, (yaw + turn + np.pi / 2) % np.pi - np.pi / 2]
        )


def _support(found: Detections, received: ReceivedFeatures, pillars: Pillars) -> NDArray:
    own, grid, boxes = received.own, pillars.grid, found.boxes
    score = np.ones(len(own.cell)) if own.score is None else own.score
    likely, occupied = score >= MIN_CANDIDATE_SCORE, received.count > 0
    score, cells = score[likely], np.r_[own.cell[likely], received.cell[occupied]]
    along, across = np.abs(box_coordinates(grid.centres(cells), boxes))
    under = (along < (boxes[:, 3] + grid.voxel_m) / 2) & (across < (boxes[:, 4] + grid.voxel_m) / 2)
    sensed, heard = under[: len(score)].T, under[len(score) :].T
    signal = signal_share(received.feature_snr[occupied], 1)
    sums = sensed.sum(axis=1), sensed @ score, heard.sum(axis=1), heard @ signal
    best = (sensed * score).max(axis=1, initial=0)
    return np.column_stack([logit(found.scores).clip(-8, 8), 2 * best, *np.log1p(sums) / 2])
