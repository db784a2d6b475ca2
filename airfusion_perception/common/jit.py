"""Numba compilation with a disk cache that is optional and notices changes in other files.

Numba's own `cache=True` fails at import if no folder is writable. It also checks only the file
that defines a function, although the code of its callees is compiled into it.
"""

import hashlib
import logging
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import caching

from airfusion_perception.common.files import cache_home

log = logging.getLogger(__name__)
_IMPORT = re.compile(r"^from ([\w.]+) import (\([^)]*\)|.*)", re.MULTILINE)


def compiled(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """A decorator like `numba.njit(cache=True, nogil=True, **options)`."""

    def decorate(function: Callable[..., Any]) -> Any:
        dispatcher: Any = numba.njit(nogil=True, **options)(function)
        dispatcher._cache = _Cache(function)
        return dispatcher

    return decorate


class _CacheHomeLocator(caching.InTreeCacheLocator):
    """A folder under `AIRFUSION_CACHE`."""

    def __init__(self, function: Callable[..., Any], path: str) -> None:
        super().__init__(function, path)
        self._cache_path = str(cache_home() / "numba" / self.get_suitable_cache_subpath(path))


class _ReadOnlyLocator(caching.InTreeCacheLocator):
    """The install's `__pycache__`, which may have been filled when its image was built."""

    @classmethod
    def from_function(cls, function: Callable[..., Any], path: str) -> "_ReadOnlyLocator":
        return cls(function, path)


class _CacheImpl(caching.CompileResultCacheImpl):
    _locator_classes = [  # noqa: RUF012
        *caching.CacheImpl._locator_classes,
        _CacheHomeLocator,
        _ReadOnlyLocator,
    ]


class _Cache(caching.FunctionCache):
    _impl_class = _CacheImpl

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file._source_stamp = _source_digest(
            Path(function.__code__.co_filename), function.__module__
        )

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except OSError:  # another user's files, for example
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        try:
            super().save_overload(signature, result)
        except OSError:
            _warn_once()


@cache
def _warn_once() -> None:
    log.warning(
        "Compiled code cannot be cached, so every run compiles it again. "
        "Set NUMBA_CACHE_DIR to a writable folder."
    )


@cache
def _source_digest(path: Path, module: str) -> bytes:
    """A hash of a module and of all that it imports from its own package, directly or not."""
    root, package = path.parents[module.count(".")], module.partition(".")[0]
    digest, files = hashlib.sha256(), [path]
    for file in files:  # the list grows as imports are found
        source, imported = _read_module(file, root, package)
        digest.update(source)
        files += [other for other in imported if other not in files]
    return digest.digest()


@cache
def _read_module(path: Path, root: Path, package: str) -> tuple[bytes, list[Path]]:
    """A module's source, and the files of `package` that its `from` imports name."""
    source, stems = path.read_bytes(), []
    for module, names in _IMPORT.findall(source.decode()):
        if module.partition(".")[0] == package:
            stem = root.joinpath(*module.split("."))
            inside = ["__init__", *re.findall(r"\w+", names)]
            stems += [stem / name for name in inside] if stem.is_dir() else [stem]
    files = dict.fromkeys(stem.with_suffix(".py") for stem in stems)
    return source, [file for file in files if file.is_file()]
