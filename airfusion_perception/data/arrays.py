"""Frames built from arrays in memory, which follow the same rules as frames in files."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.common.errors import InputError
from airfusion_perception.data.annotation import Annotation, finite_numbers, is_rigid
from airfusion_perception.data.clouds.loader import Clouds
from airfusion_perception.data.clouds.reading import StoredCloud, cloud_from_fields, table_fields
from airfusion_perception.data.dataset import Dataset, FrameAndSkipped
from airfusion_perception.data.formats.opv2v import Opv2v
from airfusion_perception.data.frames import Frame
from airfusion_perception.data.index import MAX_AGENTS, FrameKey, Recording, Scenario
from airfusion_perception.data.reader import Reader
from airfusion_perception.data.settings import DatasetSettings
from airfusion_perception.geometry.poses import pose_matrix


@dataclass(frozen=True, eq=False)
class ArrayFrame:
    """One frame of K agents, the ego first, with arrays from the `checked_*` functions."""

    key: FrameKey
    ids: tuple[str, ...]
    clouds: tuple[NDArray, ...]
    poses: tuple[NDArray, ...]
    boxes: NDArray | None  # None if it is not labelled

    @property
    def folder(self) -> Path:
        """A placeholder that warnings show instead of a file's path."""
        return Path(f"<{self.key.scenario} {self.key.timestamp} of ego {self.key.ego}>")


def checked_clouds(clouds: Sequence[Any]) -> tuple[NDArray, ...]:
    """Validated copies [N, 4] with finite positions, and NaN for an unknown intensity.

    They are float32, unless that would round map coordinates such as UTM. Raises `InputError` for a
    wrong shape or number of clouds.
    """
    if not 1 <= len(clouds) <= MAX_AGENTS:
        raise InputError(
            f"clouds has to list one array for each of 1 to {MAX_AGENTS} agents, and has "
            f"{len(clouds)} entries. For the ego alone, write [cloud]."
        )
    checked = []
    for k, values in enumerate(clouds):
        try:
            given = np.asarray(values, np.float64)
        except (TypeError, ValueError) as error:
            raise InputError(f"clouds[{k}] is not an array of numbers: {error}") from None
        if given.ndim != 2 or given.shape[1] not in (3, 4):
            raise InputError(
                f"clouds[{k}] has the shape {list(given.shape)}. It has to be [N, 4] with x, y, z "
                "and intensity, or [N, 3]."
            )
        given = given[np.isfinite(given[:, :3]).all(axis=1)]
        with np.errstate(over="ignore"):
            rounding_m = np.abs(given[:, :3].astype(np.float32) - given[:, :3]).max(initial=0)
        cloud = np.full((len(given), 4), np.nan, np.float64 if rounding_m > 1e-4 else np.float32)
        cloud[:, : given.shape[1]] = given
        checked.append(cloud)
    return tuple(checked)


def checked_poses(poses: Sequence[Any], agents: int) -> tuple[NDArray, ...]:
    """One validated pose per agent, [4, 4] or [6]. Raises `InputError` for anything else."""
    if len(poses) != agents:
        raise InputError(f"There are {agents} clouds and {len(poses)} poses. Give one for each.")
    checked = tuple(map(finite_numbers, poses))
    for k, pose in enumerate(checked):
        if pose.shape != (6,) and not is_rigid(pose):
            raise InputError(
                f"poses[{k}] is neither a rigid 4 x 4 matrix with its translation in the last "
                "column, nor six finite numbers (x, y, z, roll, yaw, pitch)."
            )
    return checked


def checked_boxes(boxes: Any) -> NDArray:
    """Validated boxes [N, 7]. Raises `InputError` for a wrong shape or a negative size."""
    checked = finite_numbers(boxes) if len(boxes) else np.empty((0, 7))
    if checked.shape != (len(boxes), 7) or (checked[:, 3:6] < 0).any():
        raise InputError(
            "boxes has to be finite numbers [N, 7], each [x, y, z, length, width, height, yaw], "
            "with no negative size."
        )
    return checked


class ArrayDataset(Dataset):
    """A data set of independent frames: there are no earlier clouds, and no vehicle moves."""

    def __init__(self, frames: Sequence[ArrayFrame], settings: DatasetSettings) -> None:
        self.frames, self.keys = tuple(frames), [frame.key for frame in frames]
        if len({frame.key for frame in frames}) < len(set(frames)):
            raise InputError(
                "Two frames from arrays have the same scenario, timestamp and ego. "
                "Give each its own timestamp."
            )
        self._frame_scenarios = {frame.key: _single_frame_scenario(frame) for frame in frames}
        reader = _ArrayReader(frames, settings)
        self.root, self.scenarios = reader.root, reader.scenarios
        self._read_with(reader, settings, len(frames))

    def _read_with(self, reader: Reader, settings: DatasetSettings, remembered_labels: int) -> None:
        super()._read_with(reader, settings, remembered_labels)
        self.clouds = _ArrayClouds(reader)

    def read(self, key: FrameKey, *options: Any, **named: Any) -> FrameAndSkipped:
        alone = copy(self)  # the frames of one scenario need not have the same agents
        alone.scenarios = {key.scenario: self._frame_scenarios[key]}
        return Dataset.read(alone, key, *options, **named)

    def later(self, frame: Frame, later_ms: float) -> Frame:
        return frame

    def validation_split(self) -> None:
        return None

    def require_labels(self) -> None:
        for frame in self.frames:
            if frame.boxes is None:
                raise InputError(f"{frame.folder} has no boxes, so it cannot be trained on.")


def _single_frame_scenario(frame: ArrayFrame) -> Scenario:
    scenario, timestamp = frame.key.scenario, frame.key.timestamp
    now = {a: Recording(scenario, a, False, 0.0, frame.folder, a, a) for a in frame.ids}
    tracks = {agent: [recording] for agent, recording in now.items()}
    stamps = dict.fromkeys(now, (timestamp,))
    return Scenario(frame.folder, frame.ids, (), tracks, {timestamp: now}, {**stamps})


class _ArrayReader(Opv2v):
    """Reads poses with the same `dataset.*` conventions as those in OPV2V's files."""

    lists_what_it_sees = False
    unread = ("label_frame", "label_angles", "label_extent", "classes", "tick_ms", "split")

    def __init__(self, frames: Sequence[ArrayFrame], settings: DatasetSettings) -> None:
        self._frames = frames
        self.agents = {f.folder / a: (f, k) for f in frames for k, a in enumerate(f.ids)}
        super().__init__(Path("memory"), settings)

    def find_scenarios(self) -> dict[str, Scenario]:
        found: dict[str, Scenario] = {}
        for frame in self._frames:
            single = _single_frame_scenario(frame)
            combined = found.setdefault(frame.key.scenario, single)
            combined.tracks.update(single.tracks)
            combined.instants.update(single.instants)
        return found

    def read_annotation(self, recording: Recording) -> Annotation:
        frame, k = self.agents[recording.label]
        seen = Annotation(self._lidar_pose(recording.label, frame.poses[k]))
        if k or frame.boxes is None:
            return replace(seen, labelled=frame.boxes is not None)
        places = np.zeros((len(frame.boxes), 6))
        places[:, :3], places[:, 4] = frame.boxes[:, :3], np.degrees(frame.boxes[:, 6])
        ids, poses = tuple(map(str, range(len(places)))), seen.lidar_pose @ pose_matrix(places)
        return replace(seen, ids=ids, poses=poses, sizes=frame.boxes[:, 3:6])


class _ArrayClouds(Clouds):
    def _stored(self, path: Path) -> StoredCloud:
        assert isinstance(self._reader, _ArrayReader)
        frame, k = self._reader.agents[path]
        return cloud_from_fields(table_fields(frame.clouds[k]))
