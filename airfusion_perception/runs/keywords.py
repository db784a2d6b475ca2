"""Translates a Python call's keywords into the settings of a command."""

import json
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
import torch
import yaml

from airfusion_perception.common.errors import InputError
from airfusion_perception.common.settings import Plugin, Settings, register_class
from airfusion_perception.fusion.scheme import Scheme
from airfusion_perception.link.settings import own_defaults
from airfusion_perception.protocol.power_rules import rule_settings
from airfusion_perception.runs.composing import TEXT_SETTINGS, files_of
from airfusion_perception.runs.config import ALIASES, Invocation
from airfusion_perception.schemes import BUILT_IN

Keywords = Mapping[str, Any]


def python_call(command: str, keywords: Keywords) -> Invocation:
    """The call, with the command-line arguments that are equivalent to it."""
    given = dotted(keywords)
    words = dict(word for name, value in given.items() for word in _words(name, value))
    overrides = tuple(f"{name}={text}" for name, text in words.items())
    return Invocation(command, overrides, given=tuple(given.items()))


def dotted(keywords: Keywords) -> dict[str, Any]:
    """Each value under its full name. A scheme's object becomes its name and `link.` settings."""
    given = {ALIASES.get(name, name): value for name, value in _leaves(keywords, "")}
    scheme = given.get("scheme")
    if isinstance(scheme, Scheme) or (isinstance(scheme, type) and issubclass(scheme, Scheme)):
        given = given | _scheme_settings(scheme) | {n: given[n] for n in given if n != "scheme"}
    if "link.power_rule" in given:
        rule = rule_settings(given.pop("link.power_rule"))
        given = {f"link.{name}": value for name, value in rule.items()} | given
    for name, value in given.items():
        if isinstance(value, type) and issubclass(value, Plugin):
            given[name] = value.build({"_target_": register_class(value)}, name)
        elif isinstance(value, type) and name.partition(".")[0] == "model":
            given[name] = register_class(value)
    return given


def _leaves(keywords: Keywords, prefix: str) -> Iterator[tuple[str, Any]]:
    for name, value in keywords.items():
        if isinstance(value, Mapping):
            yield from _leaves(value, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", _plain(value)


def _plain(value: Any) -> Any:
    """NumPy values, tensors, paths and devices as Python's own types."""
    if isinstance(value, np.ndarray | np.generic | torch.Tensor):
        return value.tolist()
    if isinstance(value, os.PathLike | torch.device):
        return str(value) if isinstance(value, torch.device) else os.fspath(value)
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    return value


def _scheme_settings(scheme: Scheme | type[Scheme]) -> dict[str, Any]:
    """A scheme's name, and the fields that its instance or class sets as `link.` settings."""
    kind = type(scheme) if isinstance(scheme, Scheme) else scheme
    values = own_defaults(kind)
    if isinstance(scheme, Scheme):
        values |= {name: value for name, value in scheme if name in scheme.model_fields_set}
    name = kind.name if BUILT_IN.get(kind.name) is kind else register_class(kind)
    return {"scheme": name} | {f"link.{field}": value for field, value in values.items()}


def _words(name: str, value: Any) -> Iterable[tuple[str, str]]:
    if not isinstance(value, Plugin):
        return [(name, str(value) if name in TEXT_SETTINGS and value else spelled(value))]
    target = register_class(type(value))
    choice = _channel_files().get(target) if name == "channel" else None
    first = (name, choice) if choice else (f"{name}._target_", target)
    return [first, *((f"{name}.{n}", spelled(v)) for n, v in _chosen_fields(value).items())]


def _chosen_fields(group: Settings) -> dict[str, Any]:
    """The fields that were passed to the constructor, without those that it derives."""
    chosen = {name: value for name, value in group if name in group.model_fields_set}
    for name in list(chosen):
        others = {other: value for other, value in chosen.items() if other != name}
        with suppress(ValueError):
            rebuilt = group.parse(others)
            if name in rebuilt.model_fields_set:
                chosen = others
    return chosen


@cache
def _channel_files() -> dict[str, str]:
    files = files_of("channel").items()
    return {yaml.safe_load(path.read_text())["_target_"]: name for name, path in files}


def spelled(value: Any) -> str:
    """A value as it is typed on the command line."""
    if isinstance(value, str) and re.fullmatch(r"[\w./:-]+", value, re.ASCII):
        return value
    return json.dumps(value, separators=(",", ":"), default=repr)


def refuse(keywords: Keywords, names: Iterable[str], why: str) -> None:
    """Raise an `InputError` if one of `names` is given. `why` ends its sentence."""
    for name in names:
        if name in keywords:
            raise InputError(f"The setting '{name}' {why}")
