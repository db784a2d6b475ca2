"""A data set on disk, read frame by frame."""

import logging
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from airfusion_perception.common.errors import DamagedFileError
from airfusion_perception.common.seeds import Seed
from airfusion_perception.common.settings import Settings
from airfusion_perception.data.annotation import Annotation, read_annotation
from airfusion_perception.data.cache import Recent, read_cloud_cached
from airfusion_perception.data.cloud import read_cloud_with_remark
from airfusion_perception.data.frames import FRAME_PERIOD_MS, Agent, Frame
from airfusion_perception.data.index import MAX_AGENTS, FrameKey, find_scenarios, list_frames
from airfusion_perception.geometry.grid import Range
from airfusion_perception.geometry.poses import pose_matrix

log = logging.getLogger(__name__)


class HelperErrors(Settings):
    """What is wrong with the helpers' data. Each is drawn afresh per frame and helper."""

    pose_error_m: float = Field(default=0.0, ge=0, le=100)  # standard deviation in x and in y
    heading_error_deg: float = Field(default=0.0, ge=0, le=180)  # standard deviation
    delay_ms: float = Field(
        default=0.0, ge=0, le=5000
    )  # uniform up to this, rounded to whole frames

    def helper_errors(self) -> "HelperErrors":
        return HelperErrors(**{name: getattr(self, name) for name in HelperErrors.model_fields})


class DatasetSettings(HelperErrors):
    root: str | None = None
    split: str | None = None
    ego: str = "first"
    max_agents: int = Field(default=5, ge=1, le=MAX_AGENTS)
    radio_range_m: float = Field(default=70.0, ge=0)
    truth_range_m: Range = (-140.0, -40.0, -3.0, 140.0, 40.0, 1.0)
    label_frame: Literal["world", "sensor"] = "world"
    strict: bool = False
    cache_dir: str | None = None


@dataclass(frozen=True)
class Reading:
    frame: Frame | None  # None if the ego is unreadable
    skipped: tuple[DamagedFileError, ...]


class Dataset:
    def __init__(self, root: Path, settings: DatasetSettings, remembered_labels: int = 256) -> None:
        self.settings = settings
        self.scenarios = find_scenarios(root, settings.split)
        self.keys = list_frames(self.scenarios, settings.ego)
        agents = max(len(scenario.agents) for scenario in self.scenarios.values())
        # Enough for each file to be parsed once, with every ego, delay and frame being loaded.
        instants = 4 + round(settings.delay_ms / FRAME_PERIOD_MS)
        self._clouds = Recent(self._read_cloud, agents * instants)
        self._labels = Recent(self._read_annotation, max(remembered_labels, agents * instants))
        self._remarks: set[str] = set()

    def read(self, key: FrameKey, seed: Seed, errors: HelperErrors | None = None) -> Reading:
        """The ego, and the first helpers in range whose files can be read."""
        scenario = self.scenarios[key.scenario]
        agents: list[Agent] = []
        skipped: list[DamagedFileError] = []
        for name in [key.ego, *(other for other in scenario.agents if other != key.ego)]:
            try:
                label = self._labels(scenario.path(name, key.timestamp, "yaml"))
                if not agents:
                    cloud = self._clouds(scenario.path(name, key.timestamp, "pcd"))
                    agents.append(Agent(name, label, cloud, np.eye(4)))
                elif self._in_range(label, agents[0].annotation):
                    rng = seed.rng("helper", name)
                    agents.append(self._helper(key, name, agents[0], errors or self.settings, rng))
            except DamagedFileError as error:
                if self.settings.strict:
                    raise
                skipped.append(error)
            if len(agents) in (0, self.settings.max_agents):
                break
        return Reading(Frame(key, tuple(agents)) if agents else None, tuple(skipped))

    def _in_range(self, helper: Annotation, ego: Annotation) -> bool:
        offset = helper.lidar_pose[:2, 3] - ego.lidar_pose[:2, 3]
        return bool(np.hypot(*offset) <= self.settings.radio_range_m)

    def _helper(
        self, key: FrameKey, name: str, ego: Agent, errors: HelperErrors, rng: np.random.Generator
    ) -> Agent:
        scenario = self.scenarios[key.scenario]
        late = round(rng.random() * errors.delay_ms / FRAME_PERIOD_MS)
        recorded = scenario.timestamps[max(scenario.timestamps.index(key.timestamp) - late, 0)]
        dx, dy, turn = rng.standard_normal(3) * [
            *[errors.pose_error_m] * 2,
            errors.heading_error_deg,
        ]
        pose = self._labels(scenario.path(name, recorded, "yaml")).lidar_pose
        believed = pose @ pose_matrix([dx, dy, 0, 0, turn, 0])
        return Agent(
            name,
            self._labels(scenario.path(name, key.timestamp, "yaml")),
            self._clouds(scenario.path(name, recorded, "pcd")),
            np.linalg.inv(ego.annotation.lidar_pose) @ believed,
        )

    def _read_annotation(self, path: Path) -> Annotation:
        label = read_annotation(path)
        if self.settings.label_frame == "sensor":
            return replace(label, poses=label.lidar_pose @ label.poses)
        return label

    def _read_cloud(self, path: Path) -> NDArray:
        folder = self.settings.cache_dir
        read = (
            partial(read_cloud_cached, Path(folder).expanduser())
            if folder
            else read_cloud_with_remark
        )
        cloud, remark = read(path)
        if remark and remark not in self._remarks:
            self._remarks.add(remark)
            log.warning("%s: %s. The same goes for other such clouds.", path, remark)
        return cloud
