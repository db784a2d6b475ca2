"""The data set formats. `dataset.format` names a module of this package, or a `Reader` class."""

import importlib
import inspect
import pkgutil
from functools import cache

from airfusion_perception.common.errors import InputError, nearest
from airfusion_perception.data.reader import Reader


@cache
def find_reader(name: str) -> type[Reader]:
    """The reader class for a shipped format or `module.Class`. Raises `InputError` if unknown."""
    shipped = [module.name for module in pkgutil.iter_modules(__path__)]
    if name in shipped:
        return importlib.import_module(f"{__name__}.{name}").READER
    module, _, class_name = name.rpartition(".")
    try:
        found = getattr(importlib.import_module(module), class_name)
    except (ImportError, AttributeError, ValueError, TypeError):
        found = None
    if not (isinstance(found, type) and issubclass(found, Reader)) or inspect.isabstract(found):
        raise InputError(
            f"dataset.format={name} is no format, and no complete Reader class that can be "
            f"imported. {nearest(name, shipped)}"
        )
    return found
