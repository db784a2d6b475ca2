"""Writes help.json and the manual's settings reference from the schema: `make help-texts`.

`--help` reads the stored file, because importing the schema, and with it torch, takes seconds.
"""

import re
from collections.abc import Iterable, Iterator, Mapping
from itertools import takewhile
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

import yaml
from pydantic.fields import FieldInfo

from airfusion_perception.cli.help import SETTINGS_FILE
from airfusion_perception.common.files import shipped, write_json, write_text
from airfusion_perception.common.settings import Settings, import_subclass
from airfusion_perception.link.settings import PAPER_LINK, LinkSettings
from airfusion_perception.protocol import power_rules
from airfusion_perception.radio.channels.base import Channel
from airfusion_perception.radio.links.settings import MediumSettings
from airfusion_perception.runs.composing import compose_values, files_of, groups_of
from airfusion_perception.runs.keywords import spelled
from airfusion_perception.runs.models import shipped_models
from airfusion_perception.runs.schema import BY_COMMAND, Help, Output
from airfusion_perception.schemes import BUILT_IN

REFERENCE_FILE = Path(__file__).parents[2] / "docs/reference/settings.md"
PRESENTED_MODELS = ("hardy", "compact", "paper")

_INTRODUCTION = """# Settings

<!-- `make help-texts` writes this page from the fields' descriptions. Do not edit it. -->

Write a setting as `name=value` after a command, or pass it as
[a keyword in Python](../guides/python.md#pass-settings-as-keywords). `null` means no value. Put
lists in quotes, as in `'sweep.seed=[0,1]'`. Add `--show` to a command to print the values that it
would use. A run warns about a setting that none of its schemes reads."""
_EXPERIMENTS = """`experiment=<name>` applies a preset from `conf/experiment`. Settings on the
command line override it."""


def main_settings() -> dict[str, list[list[str]]]:
    """For each command, the rows of its `--help`: [name=default, meaning and choices]."""
    return {command: list(_help_rows(command)) for command in BY_COMMAND}


def settings_reference() -> str:
    """The Markdown page that describes every setting, except the switches of earlier releases."""
    groups: dict[str, type[Settings]] = {}
    for schema in BY_COMMAND.values():
        for name, field in schema.model_fields.items():
            if group := _group_of(field.annotation):
                groups[name] = group
    sections = [_INTRODUCTION, "## General", _general_table()]
    for name, group in groups.items():
        commands = [command for command, s in BY_COMMAND.items() if name in s.model_fields]
        sections += [f"## {name}", f"Used by {_code_list(commands)}."]
        if group is Channel:
            sections.append(_channel_table())
        elif group is LinkSettings:
            sections.append(_link_table())
        else:
            if name in groups_of(commands[0]):
                sections[-1] += f" The file that `{name}=` chooses overrides these defaults."
            rows = _group_rows(name, group, groups)
            sections.append(_table(("Setting", "Default", "Description"), rows))
    sections += ["## experiment", _EXPERIMENTS, _experiment_table()]
    return "\n\n".join(sections) + "\n"


def _help_rows(command: str) -> Iterator[list[str]]:
    schema = BY_COMMAND[command]
    # A command's own settings come first, and the output folder last.
    own, output = vars(schema).get("__annotations__", ()), Output.model_fields
    for name in sorted(schema.model_fields, key=lambda name: (name in output, name not in own)):
        field = schema.model_fields[name]
        for note in (note for note in field.metadata if isinstance(note, Help)):
            listed = {name: field} if note.itself else {}
            if group := _group_of(field.annotation):
                listed |= {f"{name}.{part}": group.model_fields[part] for part in note.parts}
            for setting, described in listed.items():
                if setting not in getattr(schema, "fixed", ()):
                    yield _help_row(command, setting, described)
    if "experiment" in groups_of(command):
        yield ["experiment=null", "A preset from the manual's settings reference."]


def _help_row(command: str, name: str, field: FieldInfo) -> list[str]:
    meaning = re.split(r"(?<=\.) ", field.description or "")[0].replace("`", "")
    if choices := _choices(name, field):
        meaning += f" {_choices_label(name)}: {', '.join(choices)}."
    placeholder = "PATH" if field.annotation is str else "..."
    return [f"{name}={_command_default(command, name, field) or placeholder}", meaning]


def _general_table() -> str:
    """The settings outside any group, and those that choose a group's file, such as `channel`."""
    commands: dict[tuple[str, str, str], list[str]] = {}
    for command, schema in BY_COMMAND.items():
        for name, field in schema.model_fields.items():
            if name in getattr(schema, "fixed", ()):
                continue
            if name in groups_of(command) or not _group_of(field.annotation):
                row = _row(name, field, _command_default(command, name, field))
                commands.setdefault(row, []).append(command)
        if "experiment" in groups_of(command):
            row = "`experiment`", "`null`", "A [preset](#experiment) of several settings."
            commands.setdefault(row, []).append(command)
    return _table(("Setting", "Default", "Description", "Commands"), _with_users(commands))


def _experiment_table() -> str:
    """Each preset, with the comment at the top of its file. The first line is for Hydra."""
    rows = []
    for path in sorted((shipped("conf") / "experiment").glob("*.yaml")):
        comment = takewhile(lambda line: line.startswith("#"), path.read_text().splitlines()[1:])
        rows.append((f"`{path.stem}`", " ".join(line.lstrip("# ") for line in comment)))
    return _table(("Name", "Description"), rows)


def _channel_table() -> str:
    """A setting gets one row for each default and description that it has among the channels."""
    files = dict(sorted(files_of("channel").items()))
    channels: dict[tuple[str, str, str], list[str]] = {}
    for choice, path in files.items():
        kind = import_subclass(Settings, yaml.safe_load(path.read_text())["_target_"], "channel")
        for name, field in kind.model_fields.items():
            row = _row(f"channel.{name}", field, _field_default(field))
            channels.setdefault(row, []).append(choice)
    for names in channels.values():
        if len(missing := files.keys() - set(names)) <= 1:
            names[:] = [" but ".join(["all", *missing])]
    return _table(("Setting", "Default", "Description", "Channels"), _with_users(channels))


def _link_table() -> str:
    """The settings that the medium, a scheme or a power rule reads."""
    current = {*vars(LinkSettings)["__annotations__"], *MediumSettings.model_fields}
    current |= {name for scheme in BUILT_IN.values() for name in scheme.model_fields}
    fields = {name: field for name, field in LinkSettings.model_fields.items() if name in current}
    for rule in power_rules.BUILT_IN.values():
        fields |= rule.model_fields
    rows = []
    for name, field in fields.items():
        setting, default, description = _row(f"link.{name}", field, _field_default(field))
        paper = getattr(PAPER_LINK, name, field.default)
        changed = "" if paper == field.default else f"`{spelled(paper)}`"
        rows.append((setting, default, changed, description))
    return _table(("Setting", "Default", "With `link=paper`", "Description"), rows)


def _group_rows(
    prefix: str, group: type[Settings], sections: Mapping[str, type[Settings]]
) -> Iterator[tuple[str, str, str]]:
    for leaf, field in group.model_fields.items():
        name, inner = f"{prefix}.{leaf}", _group_of(field.annotation)
        if not inner:
            yield _row(name, field, _field_default(field))
            continue
        setting, _, description = _row(name, field, None)
        if sections.get(leaf) is inner:
            yield setting, "", f"{description} It has the settings of [{leaf}](#{leaf})."
        else:
            yield setting, "", description
            yield from _group_rows(name, inner, sections)


def _row(name: str, field: FieldInfo, default: str | None) -> tuple[str, str, str]:
    description, choices = field.description or "", _choices(name, field)
    if not all(f"`{choice}`" in description for choice in choices):
        description += f" {_choices_label(name)}: {_code_list(choices)}."
    return f"`{name}`", "required" if default is None else f"`{default}`", description


def _with_users(users: Mapping[tuple[str, str, str], list[str]]) -> list[tuple[str, ...]]:
    """Each row with those who use it. The rows of one setting stay together."""
    order = list(dict.fromkeys(row[0] for row in users))
    rows = sorted(users, key=lambda row: order.index(row[0]))
    return [(*row, ", ".join(users[row])) for row in rows]


def _command_default(command: str, name: str, field: FieldInfo) -> str | None:
    """The default as it is typed: from the command's config file, or else from the field."""
    if name in (files := groups_of(command)):
        return spelled(files[name])
    value = compose_values(command, {}, None)
    for part in name.split("."):
        if not isinstance(value, dict) or part not in value:
            return _field_default(field)
        value = value[part]
    return spelled(value)


def _field_default(field: FieldInfo) -> str | None:
    if field.is_required():
        return None
    value = field.get_default(call_default_factory=True)
    return spelled(int(value) if isinstance(value, float) and value.is_integer() else value)


def _choices(name: str, field: FieldInfo) -> list[str]:
    """The values that a setting offers by name. The earlier shipped models are left out."""
    if name == "checkpoint":
        return list(PRESENTED_MODELS)
    if name == "scheme":
        return sorted(BUILT_IN)
    if name == "link.power_rule":
        return list(power_rules.BUILT_IN)
    if any(name in groups_of(command) for command in BY_COMMAND):
        return sorted(files_of(name).keys() - (shipped_models().keys() - set(PRESENTED_MODELS)))
    return _literals(field.annotation)


def _choices_label(name: str) -> str:
    return "Shipped models" if name == "checkpoint" else "Choices"


def _literals(annotation: Any) -> list[str]:
    """The values of a `Literal` that may be optional. Empty for any other type."""
    kinds = [kind for kind in get_args(annotation) if kind is not type(None)]
    if get_origin(annotation) is Literal:
        return list(map(str, kinds))
    return _literals(kinds[0]) if len(kinds) == 1 else []


def _group_of(annotation: Any) -> type[Settings] | None:
    """The group of settings that a type is or contains, as in `Group | None`."""
    if isinstance(annotation, type) and issubclass(annotation, Settings):
        return annotation if annotation.model_fields else None
    return next(filter(None, map(_group_of, get_args(annotation))), None)


def _code_list(words: Iterable[str]) -> str:
    return ", ".join(f"`{word}`" for word in words)


def _table(headings: tuple[str, ...], rows: Iterable[tuple[str, ...]]) -> str:
    def escaped(cell: str) -> str:
        """Outside code spans, Markdown would read these characters as markup."""
        parts = cell.split("`")
        parts[::2] = [re.sub(r"([|*])", r"\\\1", p).replace("<", "&lt;") for p in parts[::2]]
        return "`".join(parts)

    lines = [headings, ("---",) * len(headings), *rows]
    return "\n".join(f"| {' | '.join(map(escaped, line))} |" for line in lines)


if __name__ == "__main__":
    write_json(SETTINGS_FILE, main_settings())
    write_text(REFERENCE_FILE, settings_reference())
