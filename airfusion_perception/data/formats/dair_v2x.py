"""DAIR-V2X-C: pairs of a car's and a roadside LiDAR's clouds, with labels in the world's frame."""

import os
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.common.errors import DamagedFileError, InputError, nearest
from airfusion_perception.data.annotation import Annotation, Remark, finite_numbers, is_rigid
from airfusion_perception.data.index import Recording, Scenario, plain_number
from airfusion_perception.data.labels.classes import is_vehicle, plain_class
from airfusion_perception.data.parsing.safe_json import read_json
from airfusion_perception.data.reader import Reader
from airfusion_perception.geometry.boxes import box_from_corners

CAR, ROADSIDE = "vehicle", "infrastructure"
_PAIRS = "cooperative/data_info.json"
_INDEX_BYTES = 2**26  # the whole set's largest index has under 20 MB


@dataclass(frozen=True)
class _Recording(Recording):
    """`label_name` is empty unless it is part of a pair."""

    frame_id: str = ""
    offset_m: tuple[float, ...] = (0.0, 0.0)  # the pair's correction of the roadside's x and y


class DairV2x(Reader):
    defaults: ClassVar[Mapping[str, Any]] = {
        # The original labels cover what the cameras see, which is the road ahead.
        "truth_range_m": (0, -40, -100, 100, 40, 100),
        "radio_range_m": 100,
        "right_handed": True,
    }
    lists_what_it_sees = False
    ids_last = False
    unread = (
        "label_frame", "label_angles", "label_extent",
        "pose_direction", "pose_angles", "angle_order", "tick_ms",
    )  # fmt: skip

    def find_scenarios(self) -> dict[str, Scenario]:
        """A scenario is one of the car's batches, and a frame's timestamp is the car's frame id."""
        self.root = _find_root(self.root)
        cars, car_tracks = self._side(CAR)
        units, unit_tracks = self._side(ROADSIDE)
        wanted = self._split_ids()
        batches: dict[str, dict[str, dict[str, Recording]]] = defaultdict(dict)
        path = self.root / _PAIRS
        for number, pair in enumerate(_entries(path), 1):
            car_id, unit_id = (_frame_id(path, number, pair, f"{s}_") for s in (CAR, ROADSIDE))
            if wanted is not None and plain_number(car_id) not in wanted:
                continue
            for side, known, frame_id in ((CAR, cars, car_id), (ROADSIDE, units, unit_id)):
                if frame_id not in known:
                    raise InputError(
                        f"{path} pairs frame {frame_id}, which {side}-side/data_info.json does "
                        "not list. The two files are from different downloads."
                    )
            label = pair.get("cooperative_label_path") or f"cooperative/label_world/{car_id}.json"
            car = replace(cars[car_id], label_name=_inside(path, label))
            unit = replace(
                units[unit_id], label_name=car.label_name, offset_m=_offset_m(path, number, pair)
            )
            batches[car.scenario][car_id] = {CAR: car, ROADSIDE: unit}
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
        path = self._split_files().get("val")
        return (self.root, str(path)) if path and path != self._split_file() else None

    def body_m(self, recording: Recording) -> tuple[float, float, float] | None:
        return None if recording.roadside else self.settings.body_m

    def fixed_pose(self, recording: Recording, annotation: Annotation) -> NDArray | None:
        """The roadside unit stands still, and only the pair has the correction of its pose."""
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
            ids.append(str(number))
            poses.append(box_pose)
            sizes.append(size)
        return Annotation(
            pose, tuple(ids), np.reshape(poses, (-1, 4, 4)), np.reshape(sizes, (-1, 3))
        )

    def _side(self, side: str) -> tuple[dict[str, _Recording], dict[str, list[Recording]]]:
        """All that one side recorded, paired or not: by frame id, and by batch."""
        path = self.root / f"{side}-side/data_info.json"
        by_id: dict[str, _Recording] = {}
        for number, entry in enumerate(_entries(path), 1):
            frame_id = _frame_id(path, number, entry, "")
            try:
                time_ms = int(entry["pointcloud_timestamp"]) / 1000
            except (KeyError, ValueError, TypeError, OverflowError):
                raise DamagedFileError(
                    path, f"entry {number} has no 'pointcloud_timestamp' in microseconds"
                ) from None
            by_id[frame_id] = _Recording(
                f"batch_{str(entry.get('batch_id', 0)).strip()}",
                side,
                side == ROADSIDE,
                time_ms,
                self.root,
                f"{side}-side/{_inside(path, entry['pointcloud_path'])}",
                "",
                frame_id,
            )
        by_batch: dict[str, list[Recording]] = defaultdict(list)
        for recording in by_id.values():
            by_batch[recording.scenario].append(recording)
        return by_id, by_batch

    def _split_files(self) -> dict[str, Path]:
        folders = (self.root.parent, self.root)
        return {path.stem.lower(): path for f in folders for path in sorted(f.glob("*.json"))}

    def _split_file(self) -> Path | None:
        split = self.settings.split
        if not split:
            return None
        if (path := Path(split).expanduser()).is_file():
            return path
        files, name = self._split_files(), split.lower().removesuffix(".json")
        if found := files.get(name) or (files.get("val") if name == "validate" else None):
            return found
        raise InputError(
            f"dataset.split={split} is no file, and {self.root} has no {name}.json. A split is a "
            f"JSON list of the car's frame ids. {nearest(name, files)}".strip()
        )

    def _split_ids(self) -> set[str] | None:
        if not (path := self._split_file()):
            return None
        ids = read_json(path, _INDEX_BYTES)
        if not isinstance(ids, list) or not all(_is_number(str(i).strip()) for i in ids):
            raise InputError(f"{path} is no split: that is a JSON list of the car's frame ids.")
        return {plain_number(str(frame_id).strip()) for frame_id in ids}


def _find_root(root: Path) -> Path:
    """The folder above `cooperative/`, from itself, from one of its parts, or from above."""
    root = Path(os.path.abspath(root))
    if not root.is_dir():
        raise InputError(f"dataset.root={root} is not a folder. Unpack DAIR-V2X-C, and name it.")
    for pattern in ("", "*/", "*/*/"):
        if found := sorted(root.glob(pattern + _PAIRS)):
            if len(found) > 1:
                names = " and ".join(str(path.parents[1]) for path in found[:2])
                raise InputError(f"dataset.root={root} holds both {names}. Name one of them.")
            return found[0].parents[1]
    if root.name in ("cooperative", f"{CAR}-side", f"{ROADSIDE}-side"):
        return root.parent
    raise InputError(
        f"dataset.root={root} holds no {_PAIRS}. Point it at the folder that has cooperative/, "
        "vehicle-side/ and infrastructure-side/."
    )


def _entries(path: Path) -> list[dict[str, Any]]:
    entries = read_json(path, _INDEX_BYTES) if path.name == "data_info.json" else read_json(path)
    if not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
        raise DamagedFileError(path, "it is not a JSON list of objects")
    return entries


def _is_number(text: str) -> bool:
    return text.isascii() and text.isdigit() and len(text) <= 30


def _frame_id(path: Path, number: int, entry: dict[str, Any], prefix: str) -> str:
    key = f"{prefix}pointcloud_path"
    frame_id = PurePosixPath(_inside(path, entry.get(key, ""))).stem
    if not _is_number(frame_id):
        raise DamagedFileError(path, f"entry {number} has no '{key}' that ends in a frame's number")
    return frame_id


def _inside(index: Path, name: object) -> str:
    """A path from an index, which may not lead out of the data set."""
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


READER = DairV2x
