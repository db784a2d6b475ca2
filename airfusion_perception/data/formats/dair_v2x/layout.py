"""Where a download of DAIR-V2X-C keeps its index, its clouds and its splits."""

import os
from dataclasses import dataclass, field
from pathlib import Path

from airfusion_perception.common.errors import InputError, nearest
from airfusion_perception.data.index import plain_number
from airfusion_perception.data.parsing.safe_json import read_json

CAR, ROADSIDE = "vehicle", "infrastructure"
PAIRS = "cooperative/data_info.json"
INDEX_BYTES = 2**26  # the whole set's largest index has under 20 MB
_OFFICIAL_SPLITS = "cooperative-split-data.json"


def find_root(root: Path) -> Path:
    """The folder that contains `cooperative/`. `root` is that folder, a child or an ancestor."""
    root = Path(os.path.abspath(root))
    if not root.is_dir():
        raise InputError(f"dataset.root={root} is not a folder. Unpack DAIR-V2X-C, and name it.")
    for pattern in ("", "*/", "*/*/"):
        if found := sorted(root.glob(pattern + PAIRS)):
            if len(found) > 1:
                names = " and ".join(str(path.parents[1]) for path in found[:2])
                raise InputError(f"dataset.root={root} holds both {names}. Name one of them.")
            return found[0].parents[1]
    if root.name in ("cooperative", f"{CAR}-side", f"{ROADSIDE}-side"):
        return root.parent
    raise InputError(
        f"dataset.root={root} holds no {PAIRS}. Point it at the folder that has cooperative/, "
        "vehicle-side/ and infrastructure-side/."
    )


def unpacked_clouds(root: Path, side: str) -> dict[str, str]:
    """The paths, by file name, of a side's clouds that are not in its `velodyne` folder.

    The download has them in a separate archive, which unpacks beside the root or inside it.
    """
    ending = f"{side}-side-velodyne"
    folders = [path for home in (root, root.parent) for path in sorted(home.glob(f"*{ending}"))]
    folders = [folder for folder in folders if folder.is_dir()]
    # The example set and the whole set may be unpacked side by side.
    folders = [f for f in folders if f.name == f"{root.name}-{ending}"] or folders[:1]
    usual = {path.name for path in root.glob(f"{side}-side/velodyne/*")} if folders else set()
    clouds = (path for f in folders for pattern in ("*/*.pcd", "*.pcd") for path in f.glob(pattern))
    return {path.name: str(path) for path in clouds if path.name not in usual}


@dataclass(frozen=True)
class Split:
    """A set of the vehicle's frame ids: a whole JSON file, or one `part` of the official file."""

    path: Path
    part: str
    ids: frozenset[str] = field(compare=False)
    assumed: bool = field(default=False, compare=False)  # the user did not name the part

    def __str__(self) -> str:
        return f"{self.path}:{self.part}" if self.part else str(self.path)


def find_split(root: Path, split: str) -> Split:
    """The split that `dataset.split` names: a path, `path:part`, or a name such as `val`."""
    if (path := Path(split).expanduser()).is_file():
        return _read_split(path, "")
    file, _, part = split.rpartition(":")
    if (path := Path(file).expanduser()).is_file():
        return _read_split(path, part)
    name = split.lower().removesuffix(".json")
    folders = [home / inner for home in (root.parent, root) for inner in ("split_datas", "")]
    files = {path.stem.lower(): path for f in folders for path in sorted(f.glob("*.json"))}
    if found := files.get(name) or (files.get("val") if name == "validate" else None):
        return _read_split(found, "")
    if official := files.get(Path(_OFFICIAL_SPLITS).stem):
        return _read_split(official, name)
    raise InputError(
        f"dataset.split={split} is no file, and {root} has neither {name}.json nor "
        f"{_OFFICIAL_SPLITS}. {nearest(name, files)}".strip()
    )


def _read_split(path: Path, part: str) -> Split:
    ids, assumed = read_json(path, INDEX_BYTES), False
    if isinstance(ids, dict) and isinstance(parts := ids.get("cooperative_split", ids), dict):
        assumed, part = not part, "val" if part.lower() in ("", "validate") else part.lower()
        lists = [name for name, value in parts.items() if isinstance(value, list)]
        if lists and part not in lists:
            raise InputError(f"dataset.split: {path} has no split '{part}'. {nearest(part, lists)}")
        ids = parts.get(part)
    elif part:
        raise InputError(f"dataset.split: {path} holds a single split, so leave out ':{part}'.")
    if not isinstance(ids, list) or not all(is_frame_id(str(i).strip()) for i in ids):
        raise InputError(
            f"{path} is no split. That is a JSON list of the car's frame ids, or DAIR-V2X's "
            f"{_OFFICIAL_SPLITS}, which has such lists under 'cooperative_split'."
        )
    numbers = frozenset(plain_number(str(frame_id).strip()) for frame_id in ids)
    return Split(path.resolve(), part, numbers, assumed)


def is_frame_id(text: str) -> bool:
    return text.isascii() and text.isdigit() and len(text) <= 30
