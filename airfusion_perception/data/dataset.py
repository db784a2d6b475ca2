"""A data set on disk, read frame by frame."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.common.errors import DamagedFileError, InputError
from airfusion_perception.common.seeds import Seed
from airfusion_perception.data.annotation import Annotation, Remark
from airfusion_perception.data.cache import Recent
from airfusion_perception.data.clouds.ground import ground_normal, ground_z_m, levelling_rotation
from airfusion_perception.data.clouds.loader import Clouds
from airfusion_perception.data.formats import find_reader
from airfusion_perception.data.frames import Agent, Frame, Scan
from airfusion_perception.data.index import (
    FRAME_PERIOD_MS,
    FrameKey,
    Recording,
    list_frames,
    spread_frames,
)
from airfusion_perception.data.labels.merging import MERGE_IOU, shared_ids
from airfusion_perception.data.labels.motion import TimedLabels, moved
from airfusion_perception.data.reader import Reader
from airfusion_perception.data.settings import SENSOR_HEIGHT_M, DatasetSettings, HelperErrors
from airfusion_perception.geometry.poses import pose_matrix

__all__ = ["Dataset", "DatasetSettings", "FrameAndSkipped", "HelperErrors"]
_NO_ERRORS = HelperErrors()
LABELS_MERGED = (
    "its vehicles have other ids than in another agent's file, so true boxes that overlap with an "
    f"IoU above {MERGE_IOU:g} are merged into one vehicle. Give each vehicle one id to avoid that"
)


@dataclass(frozen=True)
class FrameAndSkipped:
    """A frame, and the errors of the damaged files that were skipped in reading it."""

    frame: Frame | None  # None if the ego is unreadable
    skipped: tuple[DamagedFileError, ...]


class Dataset:
    """The frames under `root`, in the format that `settings.format` names.

    Opening it lists the frames in `keys`, and `read` loads one. Several threads may read at once.
    The labels of the last `remembered_labels` recordings stay in memory.
    """

    def __init__(self, root: Path, settings: DatasetSettings, remembered_labels: int = 256) -> None:
        reader = find_reader(settings.format)(root, settings)
        if settings.strict and reader.skipped:
            raise reader.skipped[0]
        self.root, self.scenarios = root, reader.scenarios
        self.keys = list_frames(self.scenarios, settings.ego)
        self._read_with(reader, settings, remembered_labels)

    def _read_with(self, reader: Reader, settings: DatasetSettings, remembered_labels: int) -> None:
        self.reader, self.settings, self.clouds = reader, settings, Clouds(reader)
        self.labels = Recent(reader.read_annotation, remembered_labels)
        self._mast_heights = Recent(self._mast_height_m, 1024)
        self._levellings = Recent(self._find_levelling, 256)

    def changed(self, **settings: object) -> "Dataset":
        """A data set with the same list of frames, which reads them with other settings."""
        other, reader = copy(self), copy(self.reader)
        reader.settings = replaced = self.settings.replace(**settings)
        other._read_with(reader, replaced, 0)
        return other

    def read(
        self, key: FrameKey, seed: Seed, errors: HelperErrors | None = None, history: int = 0
    ) -> FrameAndSkipped:
        """Read the ego, and the first helpers in radio range whose files are intact.

        `errors` replaces the helper errors of the settings, and `seed` seeds them. Each agent
        includes up to `history` of its earlier scans. With `dataset.strict`, a damaged file raises
        `DamagedFileError` instead of being skipped.
        """
        scenario, errors = self.scenarios[key.scenario], errors or self.settings
        # Cache enough files that none is parsed twice, whatever the ego, delay and prefetching.
        instants = 4 + history + round((errors.delay_ms + errors.fixed_delay_ms) / FRAME_PERIOD_MS)
        for recent in (self.clouds, self.labels):
            recent.reserve(instants * len(scenario.agents))
        agents: list[Agent] = []
        remarks: list[Remark] = []
        skipped: list[DamagedFileError] = []
        for name in [key.ego, *(other for other in scenario.agents if other != key.ego)]:
            try:
                recording = self._recording(key, name)
                if not agents or self._in_range(self.labels(recording), agents[0].annotation):
                    own_errors = errors if agents else _NO_ERRORS
                    agent, noted = self._agent(key, recording, own_errors, seed, history)
                    agents.append(agent)
                    remarks += noted
            except DamagedFileError as error:
                if self.settings.strict:
                    raise
                skipped.append(error)
            if len(agents) in (0, self.settings.max_agents):
                break
        if not agents:
            return FrameAndSkipped(None, tuple(skipped))
        for k, ids in enumerate(self._shared_ids(agents)):
            if ids != (label := agents[k].annotation).ids:
                remarks.append(Remark(str(self._recording(key, agents[k].id).label), LABELS_MERGED))
                label = replace(label, remarks=(*label.remarks, remarks[-1]))
                agents[k] = replace(agents[k], annotation=label, shared_ids=ids)
        frame = Frame(
            key,
            tuple(agents),
            self.reader.corners_in_height,
            self.settings.right_handed,
            tuple(remarks),
            self.reader.protocol.any_corner,
        )
        return FrameAndSkipped(frame, tuple(skipped))

    def later(self, frame: Frame, later_ms: float) -> Frame:
        """`frame` with its labelled vehicles moved to where they are `later_ms` later.

        The clouds and the ego's coordinate frame are unchanged, so this is the ground truth for a
        result that is delivered late.
        """
        if not later_ms:
            return frame
        # Where each agent has its own ids, only its own labels can follow a vehicle.
        own_ids = any(agent.shared_ids for agent in frame.agents)
        agents: list[Agent] = []
        for group in [(agent,) for agent in frame.agents] if own_ids else [frame.agents]:
            others = list(self._labels_over_time(frame.key, group, later_ms))
            agents += (
                replace(a, annotation=moved(a.annotation, others, later_ms, self.reader.ids_last))
                for a in group
            )
        return replace(frame, agents=tuple(agents))

    def validation_split(self) -> tuple[Path, str | None] | None:
        """The `root` and `split` of the frames to validate on, if the data set has them."""
        return self.reader.validation_split()

    def require_labels(self) -> None:
        """Raise `InputError` if a scenario has no labels. Its cars would train as background."""
        for name, scenario in self.scenarios.items():
            with suppress(DamagedFileError):
                instant = scenario.instants[scenario.timestamps[0]].values()
                if not any(self.labels(recording).labelled for recording in instant):
                    raise InputError(
                        f"The scenario {name} in {self.root} has no labels, so it cannot be "
                        "trained on. Label it, or move it away."
                    )

    def _recording(self, key: FrameKey, agent: str) -> Recording:
        scenario = self.scenarios[key.scenario]
        if agent not in scenario.instants[key.timestamp]:
            path = scenario.folder / agent / key.timestamp
            raise DamagedFileError(path, "the agent recorded nothing near this time")
        return scenario.instants[key.timestamp][agent]

    def _shared_ids(self, agents: Sequence[Agent]) -> list[tuple[str, ...]]:
        labels = [agent.annotation for agent in agents]
        return shared_ids(labels) if self.reader.merges_labels else []

    def _in_range(self, helper: Annotation, ego: Annotation) -> bool:
        offset = helper.lidar_pose[:2, 3] - ego.lidar_pose[:2, 3]
        return bool(np.hypot(*offset) <= self.settings.radio_range_m)

    def _agent(
        self, key: FrameKey, now: Recording, errors: HelperErrors, seed: Seed, history: int
    ) -> tuple[Agent, tuple[Remark, ...]]:
        scenario, ego = self.scenarios[key.scenario], self._recording(key, key.ego)
        label, lift_m = self.labels(now), self._lift_m(key, now)
        rng = seed.rng("helper", now.agent)
        sent = scenario.delayed(now, errors.fixed_delay_ms + rng.random() * errors.delay_ms)
        levelling = self._levelling(sent)
        from_world = np.linalg.inv(
            _adjusted(self.labels(ego).lidar_pose, self._levelling(ego), self._lift_m(key, ego))
        )

        def pose(recording: Recording) -> NDArray:
            fixed = self.reader.fixed_pose(now, label)
            stored = self.labels(recording).lidar_pose if fixed is None else fixed
            return _adjusted(stored, levelling, lift_m)

        def scan(recording: Recording, to_ego: NDArray) -> Scan:
            cloud = _rotated(self.clouds(recording).points, levelling)
            cloud = cloud + np.array([0, 0, lift_m, 0], np.float32) if lift_m else cloud
            return Scan(cloud, to_ego, ego.time_ms - recording.time_ms)

        believed = pose(sent) @ _pose_error(errors, rng)
        newest, earlier = scan(sent, np.eye(4) if now is ego else from_world @ believed), []
        for recording in scenario.before(sent, history):
            with suppress(DamagedFileError):  # it is reported with the frame that it belongs to
                odometry = np.linalg.inv(pose(sent)) @ pose(recording)
                earlier.append(scan(recording, newest.to_ego @ odometry))
        loaded = self.clouds(sent)
        agent = Agent(
            now.agent,
            replace(label, lidar_pose=_adjusted(label.lidar_pose, levelling, lift_m)),
            newest.cloud,
            newest.to_ego,
            newest.age_ms,
            tuple(earlier),
            now.roadside,
            lift_m,
            levelling,
            intensity_scale=loaded.intensity_scale,
        )
        return agent, label.remarks + loaded.remarks

    def _levelling(self, recording: Recording) -> NDArray | None:
        """The rotation [3, 3] that `dataset.level` applies to a recording's cloud."""
        return None if self.settings.level == "none" else self._levellings(recording)

    def _find_levelling(self, recording: Recording) -> NDArray:
        up = (
            ground_normal(self.clouds(recording).points)
            if self.settings.level == "ground"
            else None
        )
        # The pose is also the fallback for a cloud that shows too little of the road.
        return levelling_rotation(self.labels(recording).lidar_pose[2, :3] if up is None else up)

    def _lift_m(self, key: FrameKey, recording: Recording) -> float:
        """The offset in z that puts a cloud's road at the height that the models expect."""
        if not recording.roadside:
            return self.settings.sensor_height_m - SENSOR_HEIGHT_M
        if recording.agent != key.ego:
            return 0.0  # its pose already puts its points at the right height for the ego
        return self._mast_heights((key.scenario, key.ego)) - SENSOR_HEIGHT_M

    def _mast_height_m(self, unit: tuple[str, str]) -> float:
        """A roadside LiDAR's height above the road, from its first cloud that shows the road."""
        name, agent = unit
        for recording in spread_frames(self.scenarios[name].tracks[agent], 8):
            with suppress(DamagedFileError):
                cloud = _rotated(self.clouds(recording).points, self._levelling(recording))
                if (ground_m := ground_z_m(cloud)) is not None:
                    return round(-ground_m, 2)
        return SENSOR_HEIGHT_M

    def _labels_over_time(
        self, key: FrameKey, agents: Sequence[Agent], later_ms: float
    ) -> Iterator[TimedLabels]:
        """The agents' labels in the adjacent frames, and in the frames around the later time."""
        scenario = self.scenarios[key.scenario]
        stamps = scenario.ego_timestamps[key.ego]
        times_ms = np.array([scenario.instants[stamp][key.ego].time_ms for stamp in stamps])
        now = stamps.index(key.timestamp)
        times_ms -= times_ms[now]
        then = int(np.searchsorted(times_ms, later_ms))
        for place in sorted({now - 1, now + 1, then - 2, then - 1, then} - {now}):
            if 0 <= place < len(stamps) and times_ms[place]:
                labels = []
                for agent in agents:
                    with suppress(DamagedFileError):
                        other = replace(key, timestamp=stamps[place])
                        labels.append(self.labels(self._recording(other, agent.id)))
                yield float(times_ms[place]), labels


def _rotated(cloud: NDArray, rotation: NDArray | None) -> NDArray:
    if rotation is None:
        return cloud
    return np.column_stack([cloud[:, :3] @ rotation.T, cloud[:, 3]]).astype(np.float32)


def _adjusted(pose: NDArray, levelling: NDArray | None, lift_m: float) -> NDArray:
    """The pose of a sensor whose points were rotated by `levelling` and raised by `lift_m`."""
    if levelling is not None:
        pose = pose.copy()
        pose[:3, :3] = pose[:3, :3] @ levelling.T
    return pose @ pose_matrix([0, 0, -lift_m, 0, 0, 0]) if lift_m else pose


def _pose_error(errors: HelperErrors, rng: np.random.Generator) -> NDArray:
    spread = [*[errors.pose_error_m] * 2, errors.heading_error_deg, errors.height_error_m]
    dx, dy, turn_deg, dz = rng.standard_normal(4) * spread
    return pose_matrix([dx, dy, dz, 0, turn_deg, 0])
