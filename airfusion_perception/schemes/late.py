"""Late fusion."""

import math
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from airfusion_perception.fusion.agents import Agents
from airfusion_perception.fusion.exchange import Exchange
from airfusion_perception.fusion.scheme import Scheme
from airfusion_perception.geometry.detections import Detections
from airfusion_perception.geometry.grid import Range
from airfusion_perception.geometry.overlap import iou_matrix, suppress
from airfusion_perception.radio.medium import Medium

_COUNT_BITS = 10  # a tight message starts with its number of boxes
_FINE_BITS = 8 * 16  # seven numbers and a score, in fixed point
_FINE_STEPS = np.array([0.01] * 6 + [0.001, 2.0**-16])  # metres, radians, and the score


class TightCode:
    """A box and its score as one mixed-radix integer, with one digit per value.

    The steps are as coarse as an IoU of 0.7 allows: 0.15 m, 4 degrees, and 4 % of a length.
    """

    def __init__(self, range_m: Range) -> None:
        x0, y0, z0, x1, y1, z1 = range_m
        # x, y, z, the logarithms of length, width and height, the yaw, and the score
        self._low = np.array([x0, y0, z0, *np.log([2.0, 1.2, 1.0]), 0, 1 / 32])
        high = np.array([x1, y1, z1, *np.log([19.0, 3.3, 4.5]), np.radians(176), 31 / 32])
        self._step = np.array([0.15, 0.15, 0.25, 0.04, 0.05, 0.15, np.radians(4), 1 / 16])
        self._levels = np.round((high - self._low) / self._step).astype(int) + 1
        self.bits = (math.prod(self._levels.tolist()) - 1).bit_length()

    def round(self, found: Detections) -> Detections:
        """The detections as the ego decodes them. The yaw is known up to a half turn."""
        table = np.column_stack([found.boxes, found.scores])
        table[:, 3:6] = np.log(table[:, 3:6].clip(1e-3))
        digits = np.round((table - self._low) / self._step)
        digits[:, 6] %= self._levels[6]
        table = self._low + digits.clip(0, self._levels - 1) * self._step
        table[:, 3:6] = np.exp(table[:, 3:6])
        return Detections(table[:, :7], table[:, 7])


class Late(Scheme):
    """Each agent detects alone. Helpers send their boxes best first, and the ego merges them."""

    name = "late"
    sends = "boxes"

    box_code: Literal["tight", "fine"] = Field(
        default="tight",
        description="How `late` encodes a box: `tight` takes about 48 bits, and `fine` takes 128.",
    )
    box_merge: Literal["average", "best"] = Field(
        default="average",
        description="How `late` merges the boxes of one vehicle: by a score-weighted `average`, "
        "or by keeping the `best`.",
    )

    def exchange(self, agents: Agents, medium: Medium) -> Exchange:
        views = agents.views
        assert views is not None
        coded = {k: self._code(views.boxes(k), views.range_m) for k in agents.helpers}
        header, bits = _COUNT_BITS * (self.box_code == "tight"), np.zeros(medium.agents)
        for k, (found, box_bits) in coded.items():
            bits[k] = len(found.scores) and header + len(found.scores) * box_bits
        delivered = medium.send("data", bits)
        arrived = {
            k: found.take(np.arange(int((delivered[k] - header) / box_bits + 1e-9)))
            for k, (found, box_bits) in coded.items()
        }
        merged = self._merge(Detections.join([views.boxes(0), *arrived.values()]), views.nms_iou)
        left_out = tuple(k for k, found in arrived.items() if bits[k] and not len(found.scores))
        return Exchange(merged, left_out=left_out)

    def _code(self, found: Detections, range_m: Range) -> tuple[Detections, int]:
        """A helper's boxes as they would arrive, and the bits of each."""
        if self.box_code == "fine":
            table = np.round(np.column_stack([found.boxes, found.scores]) / _FINE_STEPS)
            table *= _FINE_STEPS
            return Detections(table[:, :7], table[:, 7]), _FINE_BITS
        code, centres = TightCode(range_m), found.boxes[:, :3]
        of_use = ((centres >= range_m[:3]) & (centres <= range_m[3:])).all(axis=1)
        return code.round(found.take(np.flatnonzero(of_use)[: 2**_COUNT_BITS - 1])), code.bits

    def _merge(self, found: Detections, nms_iou: float) -> Detections:
        best = found.take(suppress(found.boxes, found.scores, nms_iou))
        if self.box_merge == "best" or not len(best.scores):
            return best
        return Detections(_averaged(best.boxes, found), best.scores)


def _averaged(leaders: NDArray, found: Detections) -> NDArray:
    """Each leading box [N, 7] as the mean of all that agree with it, weighted by their scores."""
    weights = (iou_matrix(leaders, found.boxes) > 0.5) * found.scores**4 + 1e-300
    weights /= weights.sum(axis=1, keepdims=True)
    # A box looks the same from both ends, so yaws differ by at most a quarter turn.
    turn = (found.boxes[:, 6] - leaders[:, 6:] + np.pi / 2) % np.pi - np.pi / 2
    mean = np.einsum("ln,nc->lc", weights, found.boxes[:, :6])
    return np.column_stack([mean, leaders[:, 6] + (weights * turn).sum(axis=1)])
