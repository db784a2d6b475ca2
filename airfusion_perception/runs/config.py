"""Turns a command's arguments, or a Python call's keywords, into checked settings."""

import os
import re
import shlex
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

from airfusion_perception.common.errors import InputError
from airfusion_perception.common.settings import Settings
from airfusion_perception.model.config import SLOTS, is_class_name
from airfusion_perception.runs.composing import TEXT_SETTINGS, compose_values, groups_of
from airfusion_perception.runs.resuming import FREE, flat, still_holds, unfinished_run

S = TypeVar("S", bound=Settings)
# A stored run must not decide what is imported, so these settings never come from its files.
_NAMING_CLASSES = ("_target_", "scheme", "power_rule", *SLOTS)
ALIASES = {
    "dataset.frames": "frames",
    "sweep.agents": "sweep.max_agents",
    "reproduce.seeds": "reproduce.seed",
    "sweep.checkpoints": "sweep.checkpoint",
    "sweep.seeds": "sweep.seed",
}


@dataclass(frozen=True)
class Invocation:
    """A command as the user typed it, or a Python call with the equivalent arguments."""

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
        """The checked settings. An unfinished run in `output_dir` keeps its original values."""
        return self.resolved(schema)[1]

    def resolved(self, schema: type[S]) -> tuple["Invocation", S]:
        """This command with the stored values of an unfinished run, and its settings.

        A default may have changed since that run began. Its stored value is kept, as `held`, if
        the user's arguments on that setting are the same as then. Any other difference remains,
        and makes the output folder refuse the run.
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
            if not (is_class_name(value) and name.endswith(_NAMING_CLASSES))
        )
        resumed = replace(self, held=held)
        return resumed.resolved(schema) if held else (resumed, settings)

    def _words_on(self, name: str) -> dict[str, str]:
        """The overrides that affect a setting: its own, those of its groups, and the experiment."""
        return {
            key: value
            for key, value in map(split_override, self.overrides)
            if key == "experiment" or f"{name}.".startswith(f"{key}.")
        }

    def adding_variant(self, *overrides: str) -> "Invocation":
        """With further overrides, which also take precedence over the `held` values."""
        names = {split_override(override)[0] for override in overrides}
        held = tuple(pair for pair in self.held or () if pair[0] not in names)
        return replace(self.adding(*overrides), held=held)

    def _composed(self) -> Any:
        words, objects = dict(map(split_override, self.overrides)), []
        if self.given is not None:  # only the choices of config files go through Hydra
            groups = (*groups_of(self.command), "model")
            words = {name: v for name, v in self.given if name in groups and isinstance(v, str)}
            objects = [(name, value) for name, value in self.given if name not in words]
            objects.sort(key=lambda pair: pair[0].count("."))  # a group before its parts
        values = compose_values(self.command, words, self.config_dir)
        for name, value in (*objects, *(self.held or ())):
            values = _with_value(values, name.split("."), value)
        return values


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
        value = value[1:-1]  # users of Hydra are used to quoting paths
    return ALIASES.get(name, name), value


def _with_value(group: Any, path: list[str], value: Any, prefix: str = "") -> Any:
    """`group` with `value` at `path`. An object from a Python call keeps its class."""
    if not path:
        return value
    values, name = dict(group) if isinstance(group, dict | Settings) else {}, path[0]
    values[name] = _with_value(values.get(name), path[1:], value, f"{prefix}{name}.")
    return group.parse(values, prefix) if isinstance(group, Settings) else values
