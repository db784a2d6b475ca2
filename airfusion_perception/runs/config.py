"""From a command's words, or a call's values, to checked settings, round Hydra's traps."""

import copy
import os
import re
import shlex
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any, TypeVar

import yaml
from hydra import compose, initialize_config_dir
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from airfusion_perception.common.errors import InputError, nearest
from airfusion_perception.common.files import shipped
from airfusion_perception.common.settings import Settings
from airfusion_perception.runs.resuming import FREE, flat, still_holds, unfinished_run

S = TypeVar("S", bound=Settings)
GROUPS = ("dataset", "channel", "link", "model", "experiment")
# Their values are taken letter for letter. Hydra would read 2021_08_18 as a number, and stop at
# a bracket or an accent.
TEXT_SETTINGS = (
    "checkpoint", "output_dir", "run", "detections",
    "channel.path", "validation.root", "simulation.series",
    "dataset.root", "dataset.split", "dataset.ego", "dataset.cache_dir",
    "dataset.simulation.series",
)  # fmt: skip
ALIASES = {
    "dataset.frames": "frames",
    "sweep.agents": "sweep.max_agents",
    "sweep.seeds": "sweep.seed",
}


@dataclass(frozen=True)
class Invocation:
    """A command as the user typed it, or a Python call with the words that mean the same."""

    command: str
    overrides: tuple[str, ...] = ()
    config_dir: Path | None = None  # the user's own config groups
    held: tuple[tuple[str, Any], ...] | None = None  # see `resolved`
    given: tuple[tuple[str, Any], ...] | None = None  # a Python call's values, by dotted names

    @property
    def from_python(self) -> bool:
        return self.given is not None

    def adding(self, *overrides: str) -> "Invocation":
        return replace(self, overrides=self.overrides + overrides)

    def without(self, *names: str) -> "Invocation":
        return replace(
            self, overrides=tuple(o for o in self.overrides if split_override(o)[0] not in names)
        )

    def sets(self, name: str) -> bool:
        """Whether the user gave this setting, or one below it."""
        return any(f"{split_override(o)[0]}.".startswith(f"{name}.") for o in self.overrides)

    def shell(self) -> str:
        option = ["--config-dir", str(self.config_dir)] if self.config_dir else []
        return shlex.join(["airfusion", self.command, *option, *self.overrides])

    def settings(self, schema: type[S]) -> S:
        """The checked settings. An unfinished run in `output_dir` keeps those it began with."""
        return self.resolved(schema)[1]

    def resolved(self, schema: type[S]) -> tuple["Invocation", S]:
        """This command holding the values that an unfinished run began with, and its settings.

        A value is held only where the user asks for it in the same words as then. Any other
        difference remains, and makes the folder refuse the run.
        """
        settings = schema.parse(self._composed())
        if self.held is not None or not getattr(settings, "output_dir", None):
            return self, settings
        now = flat(settings.plain())
        words, stored = unfinished_run(now, self.command)
        began = Invocation(self.command, tuple(words))
        held = tuple(
            (name, value)
            for name, value in stored.items()
            if not still_holds(value, now.get(name, value)) and name not in FREE
            if began._words_on(name) == self._words_on(name)
        )
        resumed = replace(self, held=held)
        return resumed.resolved(schema) if held else (resumed, settings)

    def _words_on(self, name: str) -> dict[str, str]:
        """The overrides that bear on a setting: its own, its groups', and the experiment."""
        return {
            key: value
            for key, value in map(split_override, self.overrides)
            if key == "experiment" or f"{name}.".startswith(f"{key}.")
        }

    def adding_variant(self, *overrides: str) -> "Invocation":
        """With further overrides, which also win over the values held."""
        names = {split_override(override)[0] for override in overrides}
        held = tuple(pair for pair in self.held or () if pair[0] not in names)
        return replace(self.adding(*overrides), held=held)

    def _composed(self) -> Any:
        if self.given is None:
            values, rest = _compose(self.command, tuple(self.hydra_overrides())), []
        else:
            # Hydra only reads the files of the groups, so no value has to fit its grammar.
            chosen = {n: v for n, v in self.given if n in GROUPS and isinstance(v, str)}
            words = Invocation(self.command, tuple(f"{n}={v}" for n, v in chosen.items()))
            read = _choose if "experiment" in chosen else _choose_once  # a recipe may be edited
            values = copy.deepcopy(read(words))
            rest = [(name, value) for name, value in self.given if name not in chosen]
        for name, value in (*sorted(rest, key=lambda pair: pair[0].count(".")), *(self.held or ())):
            values = _with_value(values, name.split("."), value)
        return values

    def hydra_overrides(self) -> list[str]:
        """Every value is force-added, so that the schema, and not Hydra, judges its name."""
        translated = {}
        for name, value in map(split_override, self.overrides):
            if name in GROUPS and self._has_group(name):
                self._check_choice(name, value)
                translated[name] = f"{name}={value}"
            elif name.startswith("hydra"):
                raise InputError(f"{name} is a setting of Hydra's launchers. It needs --multirun.")
            else:
                literal = name in TEXT_SETTINGS and value != "null"
                translated[name] = (
                    f"++{name}={quoted(value) if literal else _checked_value(name, value)}"
                )
        if self.config_dir:
            translated["hydra"] = f"hydra.searchpath=[{quoted(f'file://{self.config_dir}')}]"
        return list(translated.values())

    def _has_group(self, name: str) -> bool:
        defaults = yaml.safe_load((shipped("conf") / f"{self.command}.yaml").read_text())[
            "defaults"
        ]
        return any(isinstance(entry, dict) and name in entry for entry in defaults)

    def _check_choice(self, group: str, value: str) -> None:
        folders = [shipped("conf"), *filter(None, [self.config_dir])]
        choices = {path.stem for folder in folders for path in (folder / group).glob("*.yaml")}
        if value not in choices:
            raise InputError(f"{group}={value} is not a choice. {nearest(value, choices)}")


def split_override(override: str) -> tuple[str, str]:
    name, equals, value = override.partition("=")
    name = name.lstrip("+")
    if not equals or not re.fullmatch(r"[A-Za-z_][\w./]*", name, re.ASCII):
        raise InputError(
            f"{override!r} is not a setting. Write name=value, and quote a path with spaces."
        )
    if "\r" in value and not os.path.exists(value):
        raise InputError(
            f"{name}={value!r} holds a carriage return, so a variable in it comes from a script "
            "or list with Windows line ends (CRLF). Save that with LF (dos2unix)."
        )
    if (
        name in TEXT_SETTINGS
        and len(value) > 1
        and value[0] == value[-1] in "'\""
        and not os.path.exists(value)
    ):
        value = value[1:-1]  # quoted for Hydra, out of habit
    return ALIASES.get(name, name), value


def quoted(text: str) -> str:
    """`text` in Hydra's grammar, with no interpolation."""
    escaped = re.sub(r"(\\*)\$\{", lambda found: found[1] * 2 + "\\${", text)
    return QuotedString(escaped, Quote.single).with_quotes()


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


def _compose(command: str, overrides: tuple[str, ...]) -> Any:
    # A launcher's job, or a user's own Hydra program, arrives with Hydra already set up.
    theirs = GlobalHydra.instance().hydra
    GlobalHydra.instance().clear()
    try:
        with initialize_config_dir(str(shipped("conf")), version_base="1.3"):
            config = compose(command, list(overrides))
        return OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    except (HydraException, OmegaConfBaseException, yaml.YAMLError) as error:
        cause = " ".join(str(error).split("\n\n")[0].split("See http")[0].split())
        raise InputError(f"The settings cannot be read: {cause}") from None
    finally:
        GlobalHydra.instance().hydra = theirs


def _choose(words: Invocation) -> Any:
    return _compose(words.command, tuple(words.hydra_overrides()))


_choose_once = lru_cache(_choose)


def _with_value(group: Any, path: list[str], value: Any, prefix: str = "") -> Any:
    """`group` with `value` at `path`. An object that a Python call gave stays of its class."""
    if not path:
        return value
    values, name = dict(group) if isinstance(group, dict | Settings) else {}, path[0]
    values[name] = _with_value(values.get(name), path[1:], value, f"{prefix}{name}.")
    return group.parse(values, prefix) if isinstance(group, Settings) else values
