"""DAIR-V2X-C: paired clouds of a vehicle and a roadside LiDAR, with labels in the world frame."""

import os
from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.common.errors import DamagedFileError, InputError
from airfusion_perception.data.annotation import Annotation, Remark, finite_numbers, is_rigid
from airfusion_perception.data.formats.dair_v2x.layout import (
    CAR,
    INDEX_BYTES,
    PAIRS,
    ROADSIDE,
    find_root,
    find_split,
    is_frame_id,
    unpacked_clouds,
)
from airfusion_perception.data.index import Recording, Scenario, plain_number
from airfusion_perception.data.labels.classes import is_vehicle, plain_class
from airfusion_perception.data.parsing.safe_json import read_json
from airfusion_perception.data.reader import Protocol, Reader
from airfusion_perception.geometry.boxes import box_from_corners

# As DAIR-V2X's own evaluation code is run for its published results. It always uses the helper.
_OFFICIAL = Protocol(
    {
        "truth_range_m": (0, -39.68, -3, 100, 39.68, 1),
        "classes": ("car", "van", "truck", "bus"),
        "radio_range_m": 1000,
    },
    any_corner=True,
)


@dataclass(frozen=True)
class _Recording(Recording):
    """A recording of either side. `label_name` is empty unless it is part of a pair."""

    frame_id: str = ""
    offset_m: tuple[float, ...] = (0.0, 0.0)  # the pair's correction of the roadside's x and y


class DairV2x(Reader):
    """Reads DAIR-V2X-C. Its two agents are called `vehicle` and `infrastructure`."""

    defaults: ClassVar[Mapping[str, Any]] = {
        # The original labels cover what the cameras see, which is the road ahead.
        "truth_range_m": (0, -40, -100, 100, 40, 100),
        "radio_range_m": 100,
        "right_handed": True,
    }
    protocols: ClassVar[Mapping[str, Protocol]] = {"all_corners": Protocol(), "official": _OFFICIAL}
    lists_what_it_sees = False
    ids_last = False
    merges_labels = False
    unread = (
        "label_frame", "label_angles", "label_extent",
        "pose_direction", "pose_angles", "angle_order", "tick_ms",
    )  # fmt: skip

    def find_scenarios(self) -> dict[str, Scenario]:
        """A scenario is one of the car's batches, and a frame's timestamp is the car's frame id."""
        self.root = find_root(self.root)
        path = self.root / PAIRS
        pairs_listed = _entries(path)
        if any("vehicle_frame" in p and "vehicle_pointcloud_path" not in p for p in pairs_listed):
            raise InputError(
                f"{path} is an index of V2X-Seq (SPD), which pairs frames by 'vehicle_frame' and "
                "is not read. dataset=dair_v2x reads DAIR-V2X-C. Convert V2X-Seq to the layout "
                "in docs/reference/recordings.md, or write a Reader for it."
            )
        cars, car_tracks = self._read_side(CAR)
        units, unit_tracks = self._read_side(ROADSIDE)
        self._split = find_split(self.root, self.settings.split) if self.settings.split else None
        if self._split and self._split.assumed:
            self.warnings.append(
                f"{self._split.path} holds several splits, and 'val' is used. Add :val or :train "
                "to dataset.split to choose."
            )
        wanted = self._split.ids if self._split else None
        batches: dict[str, dict[str, dict[str, Recording]]] = defaultdict(dict)
        for number, pair in enumerate(pairs_listed, 1):
            car_id, unit_id = (_frame_id(path, number, pair, f"{s}_") for s in (CAR, ROADSIDE))
            if wanted is not None and plain_number(car_id) not in wanted:
                continue
            if car_id not in cars or unit_id not in units:
                side, absent = (ROADSIDE, unit_id) if car_id in cars else (CAR, car_id)
                reason = f"it does not list frame {absent}, which {PAIRS} pairs"
                self.skipped.append(DamagedFileError(self._index_path(side), reason))
                continue
            label = pair.get("cooperative_label_path") or f"cooperative/label_world/{car_id}.json"
            car = replace(cars[car_id], label_name=_relative_path(path, label))
            unit = replace(
                units[unit_id], label_name=car.label_name, offset_m=_offset_m(path, number, pair)
            )
            batches[car.scenario][car_id] = {CAR: car, ROADSIDE: unit}
        if not batches and self.skipped:
            raise InputError(
                f"{self.skipped[0]}. No pair is left, so they are different downloads."
            )
        if not batches:
            chosen = f" of dataset.split={self.settings.split}" if self.settings.split else ""
            raise InputError(f"{path} lists no pair{chosen}.")
        labels = (pair[CAR].label for pairs in batches.values() for pair in pairs.values())
        self._labelled = any(map(os.path.exists, labels))
        scenarios = {}
        for name, pairs in sorted(batches.items()):
            ids = sorted(pairs, key=int)
            beside = {pair[ROADSIDE].scenario for pair in pairs.values()}
            tracks = {
                CAR: car_tracks[name],
                ROADSIDE: [r for batch in beside for r in unit_tracks[batch]],
            }
            scenarios[name] = Scenario(
                self.root,
                (CAR,),
                (ROADSIDE,),
                {side: sorted(track, key=lambda r: r.time_ms) for side, track in tracks.items()},
                {frame_id: pairs[frame_id] for frame_id in ids},
                {CAR: ids, ROADSIDE: ids},
            )
        return scenarios

    def validation_split(self) -> tuple[Path, str | None] | None:
        with suppress(InputError):
            own_file = self._split and self._split.part and f"{self._split.path}:val"
            split = find_split(self.root, own_file or "val")
            if split != self._split:
                return self.root, str(split)
        return None

    def body_m(self, recording: Recording) -> tuple[float, float, float] | None:
        return None if recording.roadside else self.settings.body_m

    def fixed_pose(self, recording: Recording, annotation: Annotation) -> NDArray | None:
        """Earlier roadside clouds use the pair's pose, which includes its calibration offset."""
        return annotation.lidar_pose if recording.roadside else None

    def read_annotation(self, recording: Recording) -> Annotation:
        assert isinstance(recording, _Recording)
        calibration, name = (
            self.root / f"{recording.agent}-side/calib",
            f"{recording.frame_id}.json",
        )
        if recording.roadside:
            pose = _transform(calibration / "virtuallidar_to_world" / name)
            pose[:2, 3] += recording.offset_m
        else:
            pose = _transform(calibration / "novatel_to_world" / name)
            pose = pose @ _transform(calibration / "lidar_to_novatel" / name)
        if not recording.label_name:
            return Annotation(pose, labelled=False)
        path = recording.label
        if not self._labelled:
            text = "no pair has its file of labels, so the frames count as not labelled"
            return Annotation(pose, labelled=False, remarks=(Remark(str(path.parent), text),))
        chosen = self.settings.classes and set(map(plain_class, self.settings.classes))
        ids, poses, sizes = [], [], []
        for number, entry in enumerate(_entries(path), 1):
            kind = plain_class(entry.get("type") or "car")
            if kind not in chosen if chosen else is_vehicle(kind) is False:
                continue
            corners = finite_numbers(entry.get("world_8_points"))
            if corners.shape != (8, 3):
                raise DamagedFileError(
                    path, f"'world_8_points' of object {number} is not 8 x 3 finite numbers"
                )
            box_pose, size = box_from_corners(corners)
            if self.protocol == _OFFICIAL and size.min() < 1e-6:
                continue
            ids.append(str(number))
            poses.append(box_pose)
            sizes.append(size)
        return Annotation(
            pose, tuple(ids), np.reshape(poses, (-1, 4, 4)), np.reshape(sizes, (-1, 3))
        )

    def _index_path(self, side: str) -> Path:
        return self.root / f"{side}-side/data_info.json"

    def _read_side(self, side: str) -> tuple[dict[str, _Recording], dict[str, list[Recording]]]:
        """All recordings of one side, paired or not: by frame id, and by batch."""
        path, elsewhere = self._index_path(side), unpacked_clouds(self.root, side)
        by_id: dict[str, _Recording] = {}
        for number, entry in enumerate(_entries(path), 1):
            frame_id = _frame_id(path, number, entry, "")
            try:
                time_ms = int(entry["pointcloud_timestamp"]) / 1000
            except (KeyError, ValueError, TypeError, OverflowError):
                raise DamagedFileError(
                    path, f"entry {number} has no 'pointcloud_timestamp' in microseconds"
                ) from None
            cloud = _relative_path(path, entry["pointcloud_path"])
            by_id[frame_id] = _Recording(
                f"batch_{str(entry.get('batch_id', 0)).strip()}",
                side,
                side == ROADSIDE,
                time_ms,
                self.root,
                elsewhere.get(cloud.rpartition("/")[2]) or f"{side}-side/{cloud}",
                "",
                frame_id,
            )
        by_batch: dict[str, list[Recording]] = defaultdict(list)
        for recording in by_id.values():
            by_batch[recording.scenario].append(recording)
        return by_id, by_batch


def _entries(path: Path) -> list[dict[str, Any]]:
    entries = read_json(path, INDEX_BYTES) if path.name == "data_info.json" else read_json(path)
    if not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
        raise DamagedFileError(path, "it is not a JSON list of objects")
    return entries


def _frame_id(path: Path, number: int, entry: dict[str, Any], prefix: str) -> str:
    key = f"{prefix}pointcloud_path"
    frame_id = PurePosixPath(_relative_path(path, entry.get(key, ""))).stem
    if not is_frame_id(frame_id):
        raise DamagedFileError(path, f"entry {number} has no '{key}' that ends in a frame's number")
    return frame_id


def _relative_path(index: Path, name: object) -> str:
    """A relative path from an index file. Raises `InputError` if it leaves the data set."""
    path = PurePosixPath(str(name).strip().replace("\\", "/"))
    if path.is_absolute() or ".." in path.parts or "\0" in str(path):
        raise InputError(f"{index} names {str(name)[:200]!r}, which is outside the data set.")
    return str(path)


def _offset_m(path: Path, number: int, pair: dict[str, Any]) -> tuple[float, ...]:
    offset = pair.get("system_error_offset") or {}
    names = ("delta_x", "delta_y")
    values = finite_numbers([offset.get(n) or 0 for n in names] if isinstance(offset, dict) else [])
    if values.shape != (2,):
        raise DamagedFileError(path, f"'system_error_offset' of pair {number} is not two numbers")
    return tuple(values.tolist())


def _transform(path: Path) -> NDArray:
    content = read_json(path)
    content = content.get("transform", content) if isinstance(content, dict) else None
    fields = content if isinstance(content, dict) else {}
    rotation, translation = (finite_numbers(fields.get(n)) for n in ("rotation", "translation"))
    matrix = np.zeros((4, 4))
    if (rotation.size, translation.size) == (9, 3):
        matrix[:3, :3], matrix[:, 3] = rotation.reshape(3, 3), [*translation.flat, 1]
    if not is_rigid(matrix):
        raise DamagedFileError(path, "it has no 3 x 3 'rotation' with a 'translation' of 3 numbers")
    return matrix
