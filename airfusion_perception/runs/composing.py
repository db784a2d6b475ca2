"""Composes the files in conf/ and a command's arguments into plain values, with Hydra."""

import copy
import re
from functools import cache
from pathlib import Path
from typing import Any

import yaml
from hydra import compose, initialize_config_dir
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from airfusion_perception.common.errors import InputError, nearest
from airfusion_perception.common.files import shipped
from airfusion_perception.model.config import is_class_name

# These values are taken literally. Hydra would read 2021_08_18 as a number, and stop at
# a bracket or an accent.
TEXT_SETTINGS = (
    "checkpoint", "train.warm_start", "output_dir", "run", "detections",
    "channel.path", "validation.root", "simulation.series",
    "dataset.root", "dataset.split", "dataset.ego", "dataset.cache_dir",
    "dataset.simulation.series",
)  # fmt: skip


def compose_values(command: str, words: dict[str, str], config_dir: Path | None) -> Any:
    """The values of the config files that `words` choose, overridden by the other words.

    Unknown names are added too, so that the schema reports them with its own messages.
    """
    words = dict(words)
    network = words.pop("model") if is_class_name(words.get("model")) else None
    chosen = tuple((name, text) for name, text in words.items() if name in groups_of(command))
    # Reading the files takes longer than a frame, so it is cached unless they may be the user's.
    read = _read_files if config_dir or "experiment" in words else _read_shipped_files
    try:
        config = copy.deepcopy(read(command, chosen, config_dir))
        if network:  # it replaces the settings of the built-in detector
            OmegaConf.update(config, "model", {"_target_": network}, merge=False, force_add=True)
        for name, text in words.items():
            if name not in groups_of(command):
                OmegaConf.update(config, name, _parsed(name, text), force_add=True)
        return OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    except (HydraException, OmegaConfBaseException, yaml.YAMLError) as error:
        cause = " ".join(str(error).split("\n\n")[0].split("See http")[0].split())
        raise InputError(f"The settings cannot be read: {cause}") from None


@cache
def groups_of(command: str) -> dict[str, str | None]:
    """The settings that choose a file, such as `channel`, with their defaults."""
    listed = yaml.safe_load((shipped("conf") / f"{command}.yaml").read_text())["defaults"]
    return {group: name for entry in listed if entry != "_self_" for group, name in entry.items()}


def files_of(group: str, *more_folders: Path | None) -> dict[str, Path]:
    """A group's choices by name. Those that only serve earlier releases are in `_earlier()`."""
    folders = filter(None, (shipped("conf"), *more_folders))
    return {path.stem: path for folder in folders for path in (folder / group).glob("*.yaml")}


def _earlier() -> Path:
    return shipped("conf") / "compat"


def quoted(text: str) -> str:
    """`text` in Hydra's grammar, with no interpolation."""
    escaped = re.sub(r"(\\*)\$\{", lambda found: found[1] * 2 + "\\${", text)
    return QuotedString(escaped, Quote.single).with_quotes()


def _read_files(
    command: str, chosen: tuple[tuple[str, str], ...], config_dir: Path | None
) -> DictConfig:
    for group, name in chosen:
        if name not in files_of(group, _earlier(), config_dir):
            choices = files_of(group, config_dir)
            raise InputError(f"{group}={name} is not a choice. {nearest(name, choices)}")
    overrides = [f"{group}={name}" for group, name in chosen]
    folders = (quoted(f"file://{folder}") for folder in (_earlier(), config_dir) if folder)
    overrides.append(f"hydra.searchpath=[{','.join(folders)}]")
    # A launcher's job, or a user's own Hydra program, arrives with Hydra already set up.
    theirs = GlobalHydra.instance().hydra
    GlobalHydra.instance().clear()
    try:
        with initialize_config_dir(str(shipped("conf")), version_base="1.3"):
            return compose(command, overrides)
    finally:
        GlobalHydra.instance().hydra = theirs


_read_shipped_files = cache(_read_files)


def _parsed(name: str, value: str) -> Any:
    if name.startswith("hydra"):
        raise InputError(f"{name} is a setting of Hydra's launchers. It needs --multirun.")
    literal = (name in TEXT_SETTINGS or name.startswith("labels.")) and value != "null"
    text = quoted(value) if literal else _checked_value(name, value)
    (parsed,) = OverridesParser.create().parse_overrides([f"{name}={text}"])
    if parsed.is_sweep_override():
        raise InputError(f"{name}={value} asks for several runs. It needs --multirun.")
    return parsed.value()


def _checked_value(name: str, value: str) -> str:
    if odd := re.search(r"[^\t -~]", re.sub(r"'[^']*'|\"[^\"]*\"", "", value)):
        raise InputError(
            f"{name}={value!r} holds the character {odd[0]!a}, as a copy from a page or a "
            "word processor does. Type it again in plain ASCII, or put text in quotes."
        )
    if "," in value and not value.startswith(("[", "{", "'", '"')):
        raise InputError(
            f"{name}={value} has a comma. Write a list as {name}=[{value}] and a decimal with a "
            "point. For several runs, use `airfusion sweep` or --multirun."
        )
    return value
