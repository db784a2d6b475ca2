"""A warning for an ego LiDAR that is tilted against the road."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.common.seeds import Seed
from airfusion_perception.data.clouds.ground import ground_normal
from airfusion_perception.data.dataset import Dataset
from airfusion_perception.data.frames import Frame
from airfusion_perception.data.settings import HelperErrors
from airfusion_perception.geometry.boxes import within

# A car that brakes or crosses a dip pitches by up to about 2 degrees, also in the benchmarks.
_MIN_TILT_DEG = 2.0
_CLEAR_TILT_DEG = 2.5  # in most frames, this needs no confirmation by labels
_OUTLIER_TILT_DEG = 3.5  # this is reported even for a single frame of the sample
_POSE_TOLERANCE_DEG = 1.0
_FRAMES_TRIED = 4


def tilt_warning(dataset: Dataset, frames: Sequence[Frame]) -> str | None:
    """A warning with the value of `dataset.level` that removes the tilt, if there is a tilt."""
    if dataset.settings.level == "ground":
        return None
    limits = dataset.settings.truth_range_m
    normals = [(frame, ground_normal(frame.agents[0].cloud)) for frame in frames]
    measured = [(frame, up, _angle_deg(up[2])) for frame, up in normals if up is not None]
    tilted = [(frame, up, tilt) for frame, up, tilt in measured if tilt >= _MIN_TILT_DEG]
    if 2 * sum(tilt >= _CLEAR_TILT_DEG for *_, tilt in tilted) <= len(measured):
        tilted = [item for item in tilted if _loses_many_boxes(item[0], limits)]
        if 2 * len(tilted) <= len(measured):
            tilted = [item for item in tilted if item[2] >= _OUTLIER_TILT_DEG]
    if not tilted:
        return None
    affected, tilt_deg = [frame for frame, *_ in tilted], np.median([t for *_, t in tilted])
    lost, total = np.sum([_lost_by_height(frame, limits) for frame in affected], axis=0)
    effect = (
        f"{lost} of their {total} true boxes are too high or low to be scored"
        if lost
        else "distant vehicles may leave the model's range of heights"
    )
    return (
        f"The ego's LiDAR is tilted by {tilt_deg:.0f} degrees against the road in {len(tilted)} of "
        f"{len(frames)} sampled frame(s), first in {affected[0].key.scenario}, so {effect}. Either "
        f"the sensor is mounted at an angle or the road slopes. Set dataset.level="
        f"{_best_mode(dataset, [item[:2] for item in tilted])} to level the frames. That changes "
        "the ground truth, so leave it unset to compare with a benchmark's published results."
    )


def _best_mode(dataset: Dataset, tilted: Sequence[tuple[Frame, NDArray]]) -> str:
    """`pose` is exact, so it is preferred if the road is level in the world."""
    slopes = [_angle_deg(frame.agents[0].annotation.lidar_pose[2, :3] @ up) for frame, up in tilted]
    if max(slopes) > _POSE_TOLERANCE_DEG:
        return "ground"

    def lost(mode: str) -> int:
        levelled, limits = dataset.changed(level=mode), dataset.settings.truth_range_m
        read = (levelled.read(f.key, Seed(), HelperErrors()) for f, _ in tilted[:_FRAMES_TRIED])
        return sum(_lost_by_height(one.frame, limits)[0] for one in read if one.frame)

    return min(("pose", "ground"), key=lost)


def _lost_by_height(frame: Frame, limits: Sequence[float]) -> tuple[int, int]:
    """How many of the boxes that are in range in x and y are not scored, and their total."""
    boxes = frame.vehicles()[1]
    boxes = boxes[within(boxes, limits, corners_in_height=0)]
    return int((~frame.in_range(boxes, limits)).sum()), len(boxes)


def _loses_many_boxes(frame: Frame, limits: Sequence[float]) -> bool:
    lost, total = _lost_by_height(frame, limits)
    return lost >= max(3, total / 4)


def _angle_deg(cosine: float) -> float:
    return float(np.degrees(np.arccos(np.clip(cosine, -1, 1))))
