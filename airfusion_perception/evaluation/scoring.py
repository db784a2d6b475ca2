"""The AP of a file of detections, by the rules with which `eval` scores its own."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from airfusion_perception.common.prefetch import prefetch
from airfusion_perception.common.progress import progress
from airfusion_perception.common.seeds import Seed
from airfusion_perception.data.annotation import Remark, remark_sentences
from airfusion_perception.data.checks.survey import survey
from airfusion_perception.data.dataset import Dataset, HelperErrors
from airfusion_perception.data.index import FrameKey
from airfusion_perception.evaluation.detections_file import Line
from airfusion_perception.evaluation.metrics.matches import (
    Matches,
    match_record,
    require_frames,
    skipped_files,
)
from airfusion_perception.evaluation.metrics.matches_file import FrameMatches, truth_checksum
from airfusion_perception.geometry.detections import Detections
from airfusion_perception.geometry.overlap import iou_matrix

_NOTHING = Line(np.empty((0, 7)), np.empty(0))


def score_detections(
    dataset: Dataset, keys: Sequence[FrameKey], lines: Mapping[FrameKey, Line], workers: int = 1
) -> tuple[dict[str, Any], list[FrameMatches]]:
    """The content of metrics.json for `lines` on the frames `keys`, and each frame's matches.

    A frame with no line has no detections, so that leaving out hard frames gains nothing.
    """
    matches, other_agents = Matches(), []
    frames: list[FrameMatches] = []
    skipped: dict[str, str] = {}
    remarks: list[Remark] = []
    near = np.zeros(3, int)  # the detections: all, those on a true box, and the same if mirrored
    readings = prefetch(partial(dataset.read, seed=Seed(), errors=HelperErrors()), keys, workers)
    for key, reading in zip(
        keys, progress(readings, "Frames", len(keys), unit="frame"), strict=True
    ):
        skipped |= {error.path: error.reason for error in reading.skipped}
        if not (frame := reading.frame):
            continue
        line, limits = lines.get(key, _NOTHING), dataset.settings.truth_range_m
        boxes = frame.from_stored(line.boxes)
        found = Detections(boxes, line.scores).take(frame.in_range(boxes, limits))
        truth, dropped = frame.ground_truth(limits)
        record = match_record(found, truth, dropped, frame.labelled)
        matches.add(record, key.scenario)
        frames.append(FrameMatches(key, truth_checksum(truth), record))
        remarks += (remark for agent in frame.agents for remark in agent.annotation.remarks)
        if line.agents and set(line.agents) != {agent.id for agent in frame.agents}:
            other_agents.append(key)
        if len(best := boxes[: len(truth)]):
            kinds = (best[frame.in_range(best, limits)], best * [1, -1, 1, 1, 1, 1, -1])
            near += [len(best), *((iou_matrix(b, truth) > 0.1).any(axis=1).sum() for b in kinds)]
    require_frames(matches.frames, skipped_files(skipped))
    warnings = [
        *survey(dataset, keys, merges=False),
        *remark_sentences(remarks),
        *matches.warnings(),
    ]
    warnings += _about_frames(keys, lines, other_agents)
    warnings += _about_boxes(np.concatenate([line.boxes for line in lines.values()]), *near)
    metrics = matches.metrics() | matches.metrics_by_distance()
    metrics |= {
        "dataset_protocol": dataset.settings.protocol_name,
        "frames_skipped": len(keys) - matches.frames,
        "skipped": skipped_files(skipped),
        "warnings": warnings,
    }
    return metrics, frames


def _about_frames(
    keys: Sequence[FrameKey], lines: Mapping[FrameKey, Line], other_agents: list[FrameKey]
) -> Iterator[str]:
    if absent := [key for key in keys if key not in lines]:
        yield (
            f"{len(absent)} of {len(keys)} frames have no line in the file, first "
            f"{absent[0].scenario} {absent[0].timestamp} of ego {absent[0].ego}, so their true "
            "boxes count as missed. To score fewer, set frames, dataset.ego or dataset.root."
        )
    if other_agents:
        yield (
            f"In {len(other_agents)} frame(s) the file's 'agents' are not those whose labels are "
            "the ground truth. Set dataset.max_agents and dataset.radio_range_m as in that run."
        )


def _about_boxes(boxes: np.ndarray, count: int, on_truth: int, if_mirrored: int) -> Iterator[str]:
    if not len(boxes):
        return
    length, width, height = np.median(boxes[:, 3:6], axis=0)
    if length < width or length < height:
        yield (
            f"The median detection is {length:.3g} long, {width:.3g} wide and {height:.3g} m high. "
            "The sizes are likely in another order, such as OpenCOOD's height, width, length."
        )
    elif np.mean(np.abs(boxes[:, 6]) > 4 * np.pi) > 0.05:
        yield f"Yaws reach {np.abs(boxes[:, 6]).max():.0f}, so they are likely not in radians."
    elif count >= 5 and if_mirrored > max(1.5 * on_truth, count / 3):
        yield (
            f"{on_truth} of the {count} best detections touch a true box, and {if_mirrored} would "
            "with y and yaw negated. Give boxes in the data set's own axes."
        )
    elif count >= 5 and on_truth < 0.2 * count:
        yield (
            f"Only {on_truth} of the {count} best detections are in range and touch a true box. "
            "Boxes have to be in the ego's LiDAR frame, in metres, with z at their centre."
        )
