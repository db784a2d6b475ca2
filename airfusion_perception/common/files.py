"""The package's folders, atomic writes, and JSON files with a format number."""

import json
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from airfusion_perception.common.errors import InputError


def shipped(folder: str) -> Path:
    """The path of the shipped `conf` or `checkpoints` folder, in a checkout or in a wheel."""
    package = Path(__file__).resolve().parents[1]
    in_checkout = (package.parent / "pyproject.toml").is_file()
    beside = package.parent / folder
    return beside if in_checkout and beside.is_dir() else package / folder


def cache_home() -> Path:
    """The folder for simulated scenes and calibrations. `AIRFUSION_CACHE` overrides it."""
    if chosen := os.environ.get("AIRFUSION_CACHE"):
        return Path(chosen).expanduser()
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "airfusion"


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path that atomically replaces `path` if the block raises no error."""
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".{uuid.uuid4().hex}{path.suffix}")
    try:
        yield scratch
        with scratch.open("rb+") as stream:
            os.fsync(stream.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def write_bytes(path: Path, content: bytes) -> None:
    with replacing(path) as scratch:
        scratch.write_bytes(content)


def write_text(path: Path, text: str) -> None:
    write_bytes(path, text.encode("utf-8", "backslashreplace"))


def write_json(path: Path, content: Any) -> None:
    write_text(path, json.dumps(content, indent=1, allow_nan=False) + "\n")


def check_format(path: Path, found: object, newest: int) -> None:
    """Raise `InputError` if a stored file's format number is missing or newer than `newest`."""
    if not isinstance(found, int) or found < 1:
        raise InputError(f"{path} has no format number, so AirFusion did not write it.")
    if found > newest:
        raise InputError(
            f"{path} has format {found}, and this release reads up to format {newest}. "
            "Upgrade airfusion-perception."
        )


def read_json(path: Path, newest_format: int) -> dict[str, Any]:
    """Read a JSON object with a `format` number. Raises `InputError` if that fails."""
    try:
        content = json.loads(path.read_bytes())
    except (OSError, ValueError) as error:
        raise InputError(f"{path} cannot be read: {error}") from error
    check_format(path, content.get("format") if isinstance(content, dict) else None, newest_format)
    return dict(content)
