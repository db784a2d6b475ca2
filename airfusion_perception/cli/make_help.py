"""Writes help.json from the schema: `make help-texts`.

The schema takes seconds to import, with torch, and `--help` has to appear at once.
"""

from collections.abc import Iterator
from typing import Any, Literal, get_args, get_origin

from airfusion_perception.cli.help import SETTINGS_FILE
from airfusion_perception.common.files import write_json
from airfusion_perception.common.settings import Settings
from airfusion_perception.protocol import power_rules
from airfusion_perception.runs.composing import files_of, groups_of
from airfusion_perception.runs.config import Invocation
from airfusion_perception.runs.keywords import spelled
from airfusion_perception.runs.resources import shipped_models
from airfusion_perception.runs.schema import BY_COMMAND, Help, Output
from airfusion_perception.schemes import BUILT_IN


def main_settings() -> dict[str, list[list[str]]]:
    """For each command, the rows [name=default, meaning and choices]."""
    return {command: list(_rows(command)) for command in BY_COMMAND}


def _rows(command: str) -> Iterator[list[str]]:
    schema, files = BY_COMMAND[command], groups_of(command)
    paths = [n for n, f in schema.model_fields.items() if f.is_required() and f.annotation is str]
    defaults = Invocation(command, tuple(f"{name}=PATH" for name in paths)).settings(schema)
    choices = {group: list(files_of(group)) for group in files}
    choices["checkpoint"] = list(shipped_models())
    choices["scheme"] = list(BUILT_IN)
    choices["link.power_rule"] = list(power_rules.BUILT_IN)

    def row(name: str, group: Settings) -> Iterator[list[str]]:
        leaf = name.rpartition(".")[2]
        meaning = (type(group).model_fields[leaf].description or "").split(". ")[0].rstrip(".")
        words = sorted(choices.get(name, ())) or _literals(
            type(group).model_fields[leaf].annotation
        )
        if name not in getattr(schema, "fixed", ()):
            default = spelled(files.get(name, getattr(group, leaf)))
            yield [f"{name}={default}", meaning + (f": {', '.join(words)}" if words else "")]

    # A command's own settings come first, and the output folder last.
    own, output = vars(schema).get("__annotations__", ()), Output.model_fields
    for name in sorted(schema.model_fields, key=lambda name: (name in output, name not in own)):
        for note in schema.model_fields[name].metadata:
            if isinstance(note, Help):
                yield from row(name, defaults) if note.itself else ()
                for part in note.parts:
                    yield from row(f"{name}.{part}", getattr(defaults, name))
    if "experiment" in files:
        yield ["experiment=null", "a file of settings in conf/experiment"]


def _literals(annotation: Any) -> list[str]:
    """The words of a setting that takes nothing else, or null."""
    kinds = [kind for kind in get_args(annotation) if kind is not type(None)]
    if get_origin(annotation) is Literal:
        return list(map(str, kinds))
    return _literals(kinds[0]) if len(kinds) == 1 else []


if __name__ == "__main__":
    write_json(SETTINGS_FILE, main_settings())
