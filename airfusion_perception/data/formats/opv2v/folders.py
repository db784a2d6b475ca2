"""The folders and file names of OPV2V's layout: <split>/<scenario>/<agent>/<timestamp>.*"""

import os
import re
from pathlib import Path

from airfusion_perception.common.errors import InputError, nearest
from airfusion_perception.data.index import MAX_AGENTS

SPLITS = ("train", "validate", "val", "test", "test_culver_city")
# .npz, LAS and gzipped clouds are not read. They are listed so that the message can say so.
FRAME_FILE = re.compile(
    r"(\d{1,30}(?:\.\d{1,30})?)\.(ya?ml|pcd|(?:pcd\.)?bin|ply|np[yz]|la[sz]|pcd\.gz)",
    re.ASCII | re.IGNORECASE,
)
_NUMBER = re.compile(r"-?\d+", re.ASCII)
_ROADSIDE = re.compile(r"-\d+$|rsu|road_?side|infra", re.ASCII | re.IGNORECASE)
_BACKUP_NAME = re.compile(r"backups?|bak|old|copy|te?mp|trash", re.IGNORECASE)
_ARCHIVE = re.compile(r".*\.(zip|tar|t?gz|7z|rar|z\d\d)(\.?\w+)?|.*\.part\w*", re.IGNORECASE)
_COPY_AFFIX = re.compile(
    r"^(copy of |backup[ _-])|([ ._-]+(copy|kopie|copie|副本"
    r"|bak|backup|old|orig)( ?\(?\d+\)?)?| ?\(\d+\)"
    r"| \((another )?copy\)| \d|~)$",
    re.IGNORECASE,
)


def scenario_folders(root: Path, split: str | None) -> list[Path]:
    """The scenarios under `root`, which is a scenario, a split or the folder above the splits.

    `split` defaults to `test`. Raises an `InputError` with advice if there are no scenarios.
    """
    if not root.is_dir():
        cure = "Unpack it first" if root.is_file() else "Point it at a split such as OPV2V/test"
        raise InputError(f"dataset.root={root} is not a folder. {cure}.")
    folder = root = Path(os.path.abspath(root))
    for _ in range(4):  # archives are often unpacked into a folder of their own name
        children = {child.name.lower(): child for child in folders_in(folder)}
        wanted = (split or "test").lower()
        if wanted in children and not _is_scenario(children[wanted]):
            folder = children[wanted]
        elif found := [folder] if _is_scenario(folder) else _scenarios_in(folder):
            if split and wanted not in [part.lower() for part in folder.parts]:
                raise InputError(
                    f"dataset.split={split}, but {folder} holds scenarios, not splits. "
                    "Leave dataset.split out."
                )
            return found
        elif len(children) == 1 and not (split and children.keys() & set(SPLITS)):
            (folder,) = children.values()
        elif children.keys() & set(SPLITS) and not _archives(folder, wanted):
            raise InputError(
                f"{folder} has no split '{wanted}'. Set dataset.split. {nearest(wanted, children)}"
            )
        else:
            break
    if archives := _archives(folder, "") or _archives(root, ""):
        raise InputError(
            f"dataset.root={root} holds archives ({archives[0]}) and no unpacked scenario. Join "
            "any parts (cat name.zip.part* > name.zip), then unpack (unzip name.zip)."
        )
    if any(root.glob("cooperative/data_info.json")) or any(
        root.glob("*/cooperative/data_info.json")
    ):
        raise InputError(f"dataset.root={root} is laid out as DAIR-V2X. Set dataset=dair_v2x.")
    if _frame_files(root):
        raise InputError(f"dataset.root={root} is one agent's folder. Give the folder above it.")
    raise InputError(
        f"dataset.root={root} holds no <scenario>/<agent>/<timestamp>.pcd, .ply, .npy or .bin with "
        "a .yaml beside it, where a timestamp is a number. "
        "Point it at a split such as OPV2V/test, or at one scenario."
    )


def agent_names(scenario: Path) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The vehicles and the roadside units, each in string order. An agent named `ego` is first."""
    names = sorted(_agents(scenario), key=lambda name: (name.lower() != "ego", name))
    if len(names) > MAX_AGENTS:
        raise InputError(
            f"{scenario} has {len(names)} agents, past the limit of {MAX_AGENTS}. "
            "Check dataset.root, or move some agents away."
        )
    roadside = tuple(filter(_ROADSIDE.match, names))
    return tuple(name for name in names if name not in roadside), roadside


def names_in(folder: Path) -> list[str]:
    try:
        return sorted(os.listdir(folder))
    except OSError as error:
        raise InputError(f"{folder} cannot be listed: {error.strerror}.") from None


def folders_in(folder: Path) -> list[Path]:
    """The subfolders in sorted order, without hidden and system folders."""
    names = (n for n in names_in(folder) if not n.startswith((".", "__MACOSX", "$", "lost+found")))
    return [folder / name for name in names if (folder / name).is_dir()]


def _archives(folder: Path, prefix: str) -> list[str]:
    return [n for n in names_in(folder) if n.lower().startswith(prefix) and _ARCHIVE.fullmatch(n)]


def is_label(name: str) -> bool:
    return name.lower().endswith((".yaml", ".yml"))


def _frame_files(folder: Path) -> list[str]:
    return list(filter(FRAME_FILE.fullmatch, names_in(folder)))


def _agents(scenario: Path) -> list[str]:
    """The agents' folders: numbered ones, and others with clouds and poses that are not copies."""
    names = [child.name for child in folders_in(scenario)]

    def is_agent(name: str) -> bool:
        number = re.match(r"(-?\d+)[ ._-]", name)
        originals = {_COPY_AFFIX.sub("", name), number[1] if number else name} - {name}
        if _BACKUP_NAME.fullmatch(name) or originals & set(names):
            return False
        folder = scenario / name
        files = _frame_files(folder) if os.access(folder, os.R_OK) else []
        return len(set(map(is_label, files))) == 2 and not _is_scenario(folder)

    return [
        name
        for name in names
        if (not _has_only_pictures(scenario / name) if _NUMBER.fullmatch(name) else is_agent(name))
    ]


def _has_only_pictures(folder: Path) -> bool:
    """OPV2V's additional archive adds such folders, for vehicles that carry no LiDAR."""
    try:
        with os.scandir(folder) as entries:
            found = False
            for entry in entries:
                if FRAME_FILE.fullmatch(entry.name):
                    return False
                found = found or is_picture(entry.name)
            return found
    except OSError:
        return False


def is_picture(name: str) -> bool:
    """Whether a file is a camera image or comes from OPV2V's additional archive."""
    suffixes = (".png", ".jpg", ".jpeg", ".bmp", ".tif", ".tiff", ".webp")
    return name.lower().endswith(suffixes) or "additional" in name


def _is_scenario(folder: Path) -> bool:
    return any(_frame_files(folder / agent) for agent in _agents(folder))


def _scenarios_in(split: Path) -> list[Path]:
    found = {child.name: child for child in folders_in(split) if _is_scenario(child)}
    originals = {name: _COPY_AFFIX.sub("", name) for name in found}
    return [
        found[name]
        for name, original in originals.items()
        if original == name or original not in found
    ]
