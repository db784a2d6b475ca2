"""OPV2V, V2XSet and users' recordings in that layout, with a cloud and a YAML file per sweep."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.common.errors import DamagedFileError, InputError
from airfusion_perception.data.annotation import Annotation, Remark, finite_numbers, is_rigid
from airfusion_perception.data.formats.opv2v.folders import agent_names, scenario_folders
from airfusion_perception.data.formats.opv2v.index import index_scenario
from airfusion_perception.data.index import Recording, Scenario
from airfusion_perception.data.labels.classes import is_vehicle, plain_class
from airfusion_perception.data.parsing import safe_yaml
from airfusion_perception.data.parsing.raw import as_utf8, read_bytes
from airfusion_perception.data.reader import Reader
from airfusion_perception.geometry.poses import pose_matrix

_FIELDS = ("location", "center", "angle", "extent")
_CLASS_KEYS = (
    "obj_type", "type", "class", "category", "label", "object_type", "objecttype", "obj_class",
    "object_class", "class_name", "classname", "category_name", "classification",
)  # fmt: skip
_SMALLEST_CAR_M = (2.2, 1.2)
_NARROWEST_CAR_M = 1.0
_VEHICLES_KEY = re.compile(rb"\bvehicles['\"]?\s*:", re.IGNORECASE)


class Opv2v(Reader):
    """Reads OPV2V's layout. Subclasses adapt the classes, ids and agents for other data sets."""

    cloud_suffix: ClassVar[str] = ".pcd"
    ticks_per_frame: ClassVar[int] = 2  # OPV2V keeps every second simulation step of 50 ms

    def find_scenarios(self) -> dict[str, Scenario]:
        self._with_labels: dict[tuple[str, str], bool] = {}
        scenarios, tick_ms = {}, self.settings.tick_ms
        for folder in scenario_folders(self.root, self.settings.split):
            vehicles, roadside = self.find_agents(folder)
            if vehicles or roadside:
                scenarios[folder.name] = index_scenario(
                    folder, vehicles, roadside, self.cloud_suffix, self.ticks_per_frame, tick_ms
                )
        return scenarios

    def find_agents(self, scenario: Path) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """The vehicles and the roadside units that take part. With none, the scenario is unused."""
        return agent_names(scenario)

    def validation_split(self) -> tuple[Path, str | None] | None:
        split = next(iter(self.scenarios.values())).folder.parent
        siblings = (split.parent / name for name in ("validate", "val"))
        return next(((s, None) for s in siblings if s.is_dir() and s != split), None)

    def is_target(self, kind: str) -> bool | None:
        """Whether a class, named as by `plain_class`, is scored. With None, the size decides."""
        return is_vehicle(kind)

    def shared_id(self, recording: Recording, key: str, vehicle: dict[str, Any]) -> str:
        """The id under which all agents know the entry `key` of this agent's `vehicles`."""
        return key

    def read_annotation(self, recording: Recording) -> Annotation:
        path, settings = recording.label, self.settings
        content, last_line_ends = safe_yaml.read_yaml(path)
        if not isinstance(content, dict) or "lidar_pose" not in content:
            raise DamagedFileError(path, "it has no 'lidar_pose'; it may be cut short")
        if "vehicles" not in content and not self._is_unlabelled(recording, last_line_ends):
            raise DamagedFileError(path, "it has no 'vehicles', as others do; it may be cut short")
        lidar_pose = self._lidar_pose(path, content["lidar_pose"])
        if "vehicles" not in content:
            text = "it has no 'vehicles', so it counts as not labelled"
            return Annotation(lidar_pose, labelled=False, remarks=(Remark(str(path), text),))
        listed = content["vehicles"] or {}
        if not isinstance(listed, dict):
            raise DamagedFileError(path, "'vehicles' does not map ids to vehicles")
        table, entries = _vehicle_table(path, listed), list(listed.values())
        if len(entries) > 1 and entries[-1].keys() < entries[-2].keys() and not last_line_ends:
            raise DamagedFileError(path, "it is cut short in its last vehicle")
        location, centre, angle, extent = table.transpose(1, 0, 2)
        poses = self._poses(np.hstack([location + centre, angle]), settings.label_angles)
        sizes = np.abs(extent) * (2 if settings.label_extent == "half" else 1)
        kept, remarks = self._targets(entries, sizes)
        ids = [self.shared_id(recording, *item) for item in listed.items()]
        return Annotation(
            lidar_pose,
            tuple(name for name, keep in zip(ids, kept, strict=True) if keep),
            (lidar_pose @ poses if settings.label_frame == "sensor" else poses)[kept],
            sizes[kept],
            remarks=tuple(Remark(str(path), text) for text in remarks),
        )

    def _targets(
        self, vehicles: Iterable[dict[str, Any]], sizes: NDArray
    ) -> tuple[NDArray, list[str]]:
        """Which entries are scored, and remarks on those whose class had to be guessed."""
        chosen = self.settings.classes and set(map(plain_class, self.settings.classes))
        kept, remarks = np.ones(len(sizes), bool), set()
        widths = sizes[:, :2].min(axis=1).tolist()
        for row, vehicle in enumerate(vehicles):
            named = next(filter(None, map(vehicle.get, _CLASS_KEYS)), None)
            kind = plain_class(named) if named else "car"
            verdict = kind in chosen if chosen else self.is_target(kind)
            if verdict is None:
                verdict = bool((sizes[row, :2] >= _SMALLEST_CAR_M).all())
                remarks.add(
                    f"the class '{kind[:40]}' is unknown, so its boxes are scored if they have a "
                    "car's size. List the classes to score in dataset.classes"
                )
            elif verdict and not named and 0 < widths[row] < _NARROWEST_CAR_M:
                remarks.add(
                    f"a box with no class is under {_NARROWEST_CAR_M:g} m wide, and is scored as a "
                    "car. If it is a person or a cycle, give it its 'obj_type'"
                )
            kept[row] = verdict
        return kept, sorted(remarks)

    def _poses(self, values: NDArray, unit: str) -> NDArray:
        """Convert poses [..., 6] in the files' conventions to matrices [..., 4, 4]."""
        angles = np.degrees(values[..., 3:]) if unit == "radians" else values[..., 3:]
        if self.settings.angle_order == "roll_pitch_yaw":
            # Rz(yaw) Ry(pitch) Rx(roll), as in ROS. CARLA's roll and pitch turn the other way.
            angles = angles[..., [0, 2, 1]] * [-1, 1, -1]
        return pose_matrix(np.concatenate([values[..., :3], angles], axis=-1))

    def _lidar_pose(self, path: Path, values: Any) -> NDArray:
        pose = finite_numbers(values)
        if pose.shape == (6,):
            pose = self._poses(pose, self.settings.pose_angles)
        elif not is_rigid(pose):
            raise DamagedFileError(
                path, "'lidar_pose' is neither six finite numbers nor a rigid 4 x 4 matrix"
            )
        return pose if self.settings.pose_direction == "to_world" else np.linalg.inv(pose)

    def _is_unlabelled(self, recording: Recording, last_line_ends: bool) -> bool:
        """Whether a file lacks 'vehicles' on purpose, and not because it is truncated.

        The file is compared with its agent's other files, or else with those of its scenario or of
        the whole data set.
        """
        name, scenario = recording.scenario, self.scenarios[recording.scenario]
        if len(scenario.tracks[recording.agent]) > 1:
            return not self._has_labels(name, recording.agent)
        if len(scenario.agents) > 1:
            labelled = [agent for agent in scenario.agents if self._has_labels(name, agent)]
            only_the_ego = last_line_ends and labelled == [scenario.agents[0]]
            # Two files are very unlikely to be truncated at the same key.
            return not labelled or only_the_ego or len(scenario.agents) - len(labelled) > 1
        everyone = ((name, a) for name, other in self.scenarios.items() for a in other.agents)
        return not any(self._has_labels(*track) for track in everyone)

    def _has_labels(self, scenario: str, agent: str) -> bool:
        if (scenario, agent) not in self._with_labels:
            track = self.scenarios[scenario].tracks[agent]
            self._with_labels[scenario, agent] = any(_names_vehicles(r.label) for r in track)
        return self._with_labels[scenario, agent]


def _names_vehicles(path: Path) -> bool:
    try:
        return bool(_VEHICLES_KEY.search(as_utf8(read_bytes(path, safe_yaml.MAX_BYTES))))
    except InputError:
        return False


def _vehicle_table(path: Path, listed: dict[str, Any]) -> NDArray:
    """The three numbers of each of the `_FIELDS` of each vehicle, [N, 4, 3]."""
    vehicles = [vehicle if isinstance(vehicle, dict) else {} for vehicle in listed.values()]
    table = finite_numbers([[vehicle.get(field) for field in _FIELDS] for vehicle in vehicles])
    if table.shape != (len(vehicles), 4, 3):
        for name, vehicle in zip(listed, vehicles, strict=True):
            for field in _FIELDS:
                if finite_numbers(vehicle.get(field)).shape != (3,):
                    what = "not three finite numbers" if field in vehicle else "missing"
                    hint = "; it may be cut short" if vehicle is vehicles[-1] else ""
                    raise DamagedFileError(path, f"'{field}' of vehicle {name} is {what}{hint}")
    return table.reshape(-1, 4, 3)
