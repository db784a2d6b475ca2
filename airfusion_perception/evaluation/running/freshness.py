"""Whether the journal entry of a frame still describes the data, so that a run may resume from it.

The checksum covers the parsed frame and not its files. It therefore works for every format, and
copying the data set to another disk does not invalidate a run's progress.
"""

import zlib
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.data.dataset import Dataset
from airfusion_perception.data.frames import Frame, Scan
from airfusion_perception.evaluation.inference.evaluator import LoadedFrame, OperatingPoint
from airfusion_perception.evaluation.metrics.matches import match_record
from airfusion_perception.evaluation.running.journal import Entry
from airfusion_perception.geometry.detections import Detections
from airfusion_perception.radio.channels.recorded import Recorded


def input_checksum(
    dataset: Dataset, loaded: LoadedFrame, points: Sequence[OperatingPoint], entry: Entry
) -> int:
    """A checksum of the clouds, poses, labels and recorded gains behind the entry's records."""
    channels = (point.radio.channel for point in points)
    gains = [channel.checksum for channel in channels if isinstance(channel, Recorded)]
    frames = [frame for frame, _ in loaded.views.values()]
    names = [(a.id, a.annotation.ids, a.annotation.labelled) for f in frames for a in f.agents]
    checksum = zlib.crc32(ascii([gains, names]).encode())
    arrays = [array for frame in frames for array in _arrays(frame)]
    delivered_ms = [
        record["total_ms"]
        for point, record in zip(points, entry["records"], strict=False)
        if point.score_at == "delivery"
    ]
    if frames and delivered_ms:  # this ground truth also depends on the following frames' labels
        arrays.append(_rounded(dataset.later(frames[0], max(delivered_ms)).vehicles()[1]))
    for array in {id(array): array for array in arrays}.values():
        checksum = zlib.crc32(np.ascontiguousarray(array).data, checksum)
    return checksum


def is_fresh(
    dataset: Dataset,
    loaded: LoadedFrame,
    points: Sequence[OperatingPoint],
    entry: Entry,
    shown: int,
) -> bool:
    """Whether the frame, as it is read now, is the one from which `entry` was computed.

    Journal formats 1 and 2 have no checksum. Their stored detections, which are those of the
    point `shown`, are scored again instead. That finds changed labels, but not changed clouds.
    """
    if loaded.skipped or not loaded.views:
        return False
    if "inputs" in entry:
        return bool(entry["inputs"] == input_checksum(dataset, loaded, points, entry))
    point, record, stored = points[shown], entry["records"][shown], entry["detections"]
    frame = loaded.views[point.view][0].first(point.agents_read)
    if point.score_at == "delivery":
        frame = dataset.later(frame, record["total_ms"])
    boxes = frame.from_stored(np.reshape(stored["boxes"], (-1, 7)))
    truth = frame.ground_truth(dataset.settings.truth_range_m)
    now = match_record(Detections(boxes, np.array(stored["scores"])), *truth, frame.labelled)
    same_agents = stored["agents"] == [agent.id for agent in frame.first(point.max_agents).agents]
    return same_agents and all(record[name] in (value, None) for name, value in now.items())


def _arrays(frame: Frame) -> Iterator[NDArray]:
    for agent in frame.agents:
        label = agent.annotation
        yield from map(_rounded, (label.lidar_pose, label.poses, label.sizes))
        for scan in (Scan(agent.cloud, agent.to_ego, agent.age_ms), *agent.earlier):
            yield from (scan.cloud, _rounded(np.append(scan.to_ego, scan.age_ms)))


def _rounded(values: NDArray) -> NDArray:
    """In millionths, so that another processor's rounding errors give the same checksum."""
    return np.rint(values * 1e6).astype(np.int64)
