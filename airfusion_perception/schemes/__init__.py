"""The registry of schemes. A module in this folder adds its classes by giving them a `name`."""

import importlib
import pkgutil

from airfusion_perception.common.errors import InputError, nearest
from airfusion_perception.common.settings import import_subclass
from airfusion_perception.fusion.scheme import Scheme

BUILT_IN: dict[str, type[Scheme]] = {
    found.name: found
    for module in pkgutil.iter_modules(__path__)
    for found in vars(importlib.import_module(f"{__name__}.{module.name}")).values()
    if isinstance(found, type) and issubclass(found, Scheme) and found.name
}
PLUGGED_IN: dict[str, type[Scheme]] = {}


def find_scheme(name: str) -> type[Scheme]:
    """A built-in scheme by its name, or a user's own as `module.Class`."""
    if name in BUILT_IN:
        return BUILT_IN[name]
    if "." not in name:
        raise InputError(f"scheme={name} is not a choice. {nearest(name, BUILT_IN)}")
    PLUGGED_IN[name] = import_subclass(Scheme, name, "scheme")  # type: ignore[type-abstract]
    return PLUGGED_IN[name]
