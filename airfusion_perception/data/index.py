"""Which scenarios, agents and timestamps a data set has. Only names are read."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from airfusion_perception.common.errors import InputError, nearest

MAX_AGENTS = 64
SPLITS = ("train", "validate", "test", "test_culver_city")
_AGENT = re.compile(r"-?\d+", re.ASCII)
_FRAME_FILE = re.compile(r"(\d+)\.(pcd|ya?ml)", re.ASCII | re.IGNORECASE)
_ARCHIVE = re.compile(r".*\.(zip|tar|t?gz|7z|rar|z\d\d)(\.?\w+)?|.*\.part\w*", re.IGNORECASE)
_COPY_MARK = re.compile(
    r"^(copy of |backup[ _-])|([ ._-]+(copy|kopie|copie|副本"
    r"|bak|backup|old|orig)( ?\(?\d+\)?)?| ?\(\d+\)"
    r"| \((another )?copy\)| \d|~)$",
    re.IGNORECASE,
)


@dataclass(frozen=True, order=True)
class FrameKey:
    scenario: str
    timestamp: str
    ego: str


@dataclass(frozen=True)
class Scenario:
    folder: Path
    agents: tuple[str, ...]  # vehicles in string order, then roadside units
    timestamps: tuple[str, ...]
    odd_names: dict[tuple[str, int, str], str]  # files not spelt `<timestamp>.pcd` or `.yaml`
    strays: tuple[Path, ...]

    @property
    def vehicles(self) -> tuple[str, ...]:
        return tuple(agent for agent in self.agents if not agent.startswith("-"))

    def path(self, agent: str, timestamp: str, kind: str) -> Path:
        name = self.odd_names.get((agent, int(timestamp), kind), f"{timestamp}.{kind}")
        return self.folder / agent / name


def find_scenarios(root: Path, split: str | None) -> dict[str, Scenario]:
    """`root` is a scenario, a split, or the folder above the splits. `split` defaults to test."""
    if not root.is_dir():
        cure = "Unpack it first" if root.is_file() else "Point it at a split such as OPV2V/test"
        raise InputError(f"dataset.root={root} is not a folder. {cure}.")
    folder = root = Path(os.path.abspath(root))
    for _ in range(4):  # archives are often unpacked into a folder of their own name
        children = {child.name.lower(): child for child in _folders(folder)}
        wanted = (split or "test").lower()
        if wanted in children and not _is_scenario(children[wanted]):
            folder = children[wanted]
        elif found := [folder] if _is_scenario(folder) else _scenario_folders(folder):
            if split and wanted not in [part.lower() for part in folder.parts]:
                raise InputError(
                    f"dataset.split={split}, but {folder} holds scenarios, not splits. "
                    "Leave dataset.split out."
                )
            return {scenario.name: _index(scenario) for scenario in found}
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
    raise InputError(
        f"dataset.root={root} holds no <scenario>/<agent id>/<timestamp>.pcd. "
        "Point it at a split such as OPV2V/test, or at one scenario."
    )


def list_frames(scenarios: dict[str, Scenario], ego: str) -> list[FrameKey]:
    """The frames for `ego`: `first`, `each` or a vehicle's id."""
    vehicles = {vehicle for scenario in scenarios.values() for vehicle in scenario.vehicles}
    if not vehicles:
        raise InputError("The data set has only roadside units, and those are never the ego.")
    if ego not in {"first", "each"} | vehicles:
        why = "a roadside unit, which is never the ego" if ego.startswith("-") else "unknown"
        choices = ["first", "each", *sorted(vehicles)[:200]]
        raise InputError(f"dataset.ego={ego} is {why}. {nearest(ego, choices)}")
    return [
        FrameKey(name, timestamp, vehicle)
        for name, scenario in scenarios.items()
        for timestamp in scenario.timestamps
        for vehicle in (scenario.vehicles[:1] if ego == "first" else scenario.vehicles)
        if ego in ("first", "each", vehicle)
    ]


def spread_frames(keys: Sequence[FrameKey], count: int) -> list[FrameKey]:
    """At most `count` of the frames, evenly spaced."""
    return list(keys[:: max(len(keys) // max(count, 1), 1)][:count])


def _names(folder: Path) -> list[str]:
    try:
        return sorted(os.listdir(folder))
    except OSError as error:
        raise InputError(f"{folder} cannot be listed: {error.strerror}.") from None


def _folders(folder: Path) -> list[Path]:
    names = (n for n in _names(folder) if not n.startswith((".", "__MACOSX", "$", "lost+found")))
    return [folder / name for name in names if (folder / name).is_dir()]


def _archives(folder: Path, prefix: str) -> list[str]:
    return [n for n in _names(folder) if n.lower().startswith(prefix) and _ARCHIVE.fullmatch(n)]


def _agent_folders(folder: Path) -> list[Path]:
    return [child for child in _folders(folder) if _AGENT.fullmatch(child.name)]


def _is_scenario(folder: Path) -> bool:
    return any(any(map(_FRAME_FILE.fullmatch, _names(agent))) for agent in _agent_folders(folder))


def _scenario_folders(split: Path) -> list[Path]:
    found = {child.name: child for child in _folders(split) if _is_scenario(child)}
    originals = {name: _COPY_MARK.sub("", name) for name in found}
    return [
        found[name]
        for name, original in originals.items()
        if original == name or original not in found
    ]


def _index(folder: Path) -> Scenario:
    agents = sorted((a.name for a in _agent_folders(folder)), key=lambda a: (a.startswith("-"), a))
    if len(agents) > MAX_AGENTS:
        raise InputError(
            f"{folder} has {len(agents)} agents, past the limit of {MAX_AGENTS}. "
            "Check dataset.root, or move some agents away."
        )
    spelling: dict[int, str] = {}
    files: dict[tuple[str, int, str], str] = {}
    strays = [child for child in _folders(folder) if child.name not in agents]
    for agent in agents:
        for name in _names(folder / agent):
            if match := _FRAME_FILE.fullmatch(name):
                timestamp = spelling.setdefault(int(match[1]), match[1])
                kind = "pcd" if match[2].lower() == "pcd" else "yaml"
                key = (agent, int(timestamp), kind)
                if key not in files or name == f"{timestamp}.{kind}":
                    files[key] = name
            elif not (name.lower().endswith(".png") or "additional" in name):
                strays.append(folder / agent / name)
    odd = {key: name for key, name in files.items() if name != f"{spelling[key[1]]}.{key[2]}"}
    timestamps = tuple(spelling[number] for number in sorted(spelling))
    return Scenario(folder, tuple(agents), timestamps, odd, tuple(strays))
