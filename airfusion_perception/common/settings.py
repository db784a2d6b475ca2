"""The base classes of all settings, which are typed, validated and immutable."""

import importlib
import inspect
import re
from collections.abc import Iterator, Mapping
from typing import Any, Self, TypeVar, get_args

import yaml
from pydantic import BaseModel, ConfigDict, ValidationError, computed_field

from airfusion_perception.common.errors import InputError, nearest

S = TypeVar("S", bound="Settings")
T = TypeVar("T")
_REGISTERED: dict[str, type] = {}
_ALTERNATIVE = re.compile(r"constrained-|literal\[")


class Settings(BaseModel):
    """A group of settings. Unknown names and values that are not finite are rejected."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True
    )

    @classmethod
    def parse(cls, values: Any, prefix: str = "") -> Self:
        """Build from plain values. A mistake raises `InputError` with the setting's full name."""
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            raise InputError(_explain(cls, error.errors()[0], prefix)) from None

    def replace(self, **changes: Any) -> Self:
        """A validated copy with some values changed."""
        return self.parse({**dict(self), **changes})

    @classmethod
    def names(cls) -> Iterator[str]:
        """The dotted names of all settings in this group."""
        for name, field in cls.model_fields.items():
            yield name
            for group in (field.annotation, *get_args(field.annotation)):
                if isinstance(group, type) and issubclass(group, Settings):
                    yield from (f"{name}.{inner}" for inner in group.names())

    def plain(self) -> dict[str, Any]:
        """All values as JSON types, including the fields that a subclass adds."""
        return self.model_dump(mode="json", by_alias=True, serialize_as_any=True)

    def as_yaml(self) -> str:
        return yaml.safe_dump(
            self.plain(), sort_keys=False, allow_unicode=True, default_flow_style=None
        )


class Plugin(Settings):
    """Settings whose subclass is chosen in a config file with `_target_: module.Class`."""

    @classmethod
    def build(cls, values: Any, setting: str) -> Any:
        """Build the subclass that a mapping's `_target_` names. Other values pass unchanged."""
        if not isinstance(values, dict):
            return values
        own = dict(values)
        found = import_subclass(cls, str(own.pop("_target_", "")), f"{setting}._target_")
        return found.parse(own, f"{setting}.")

    @computed_field(alias="_target_")  # type: ignore[prop-decorator]
    @property
    def target(self) -> str:
        return f"{type(self).__module__}.{type(self).__qualname__}"


def register_class(kind: type) -> str:
    """Make a class findable as `module.Class` even if it cannot be imported. Returns that name."""
    name = f"{kind.__module__}.{kind.__qualname__}"
    _REGISTERED[name] = kind
    return name


def import_subclass(base: type[T], target: str, setting: str) -> type[T]:
    """Import the subclass of `base` that `target` names as `module.Class`.

    Raises an `InputError` that names `setting` if the import fails or gives another kind of object.
    """
    module, _, name = target.rpartition(".")
    try:
        found = _REGISTERED.get(target) or getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError, ValueError, TypeError) as error:
        raise InputError(
            f"{setting}={target} cannot be imported ({error}). "
            "Put its module into the --config-dir folder, or on PYTHONPATH."
        ) from error
    if not (isinstance(found, type) and issubclass(found, base)):
        raise InputError(f"{setting}={target} is not a complete subclass of {base.__name__}.")
    if inspect.isabstract(found):
        missing = ", ".join(sorted(getattr(found, "__abstractmethods__", ())))
        raise InputError(
            f"{setting}={target} is not a complete subclass of {base.__name__}. It has to define: "
            f"{missing}."
        )
    return found


def _explain(schema: type[Settings], error: Mapping[str, Any], prefix: str) -> str:
    """One of pydantic's validation errors as a message that names the setting."""
    # In a union, pydantic adds the alternative that it tried, such as "constrained-float".
    name = ".".join(p for p in error["loc"] if isinstance(p, str) and not _ALTERNATIVE.match(p))
    if error["type"] == "extra_forbidden":
        known = [prefix + known for known in schema.names()]
        leaf = name.rpartition(".")[2]
        same_leaf = [other for other in known if other.rpartition(".")[2] == leaf]
        hint = nearest(same_leaf[0] if same_leaf else prefix + name, known)
        return f"Unknown setting '{prefix}{name}'. {hint}"
    if error["type"] == "value_error":
        return str(error["ctx"]["error"])
    if error["type"] == "missing":
        return f"The setting '{prefix}{name}' needs a value."
    given = f"{prefix}{name}={str(error['input'])[:80]}"
    parts = [prefix + known for known in schema.names() if known.startswith(f"{name}.")]
    if error["type"] == "model_type" and parts:
        return f"{given} is not allowed. It is a group, with {', '.join(parts[:3])} and so on."
    if error["type"] == "literal_error":
        choices = re.findall(r"'([^']*)'", error["ctx"]["expected"])
        if choices:
            return f"{given} is not a choice. {nearest(str(error['input']), choices)}"
    return f"{given} is not allowed. {error['msg']}."
