"""Reads a data set's JSON files, with limits on size and nesting."""

import json
from pathlib import Path
from typing import Any

from airfusion_perception.common.errors import DamagedFileError, InputError
from airfusion_perception.data.parsing.raw import as_text, as_utf8, read_bytes
from airfusion_perception.data.parsing.safe_yaml import MAX_BYTES


def read_json(path: Path, limit_bytes: int = MAX_BYTES) -> Any:
    """The file's content, with lower-case keys. Raises `InputError` if it cannot be read."""
    return parse_json(path, as_utf8(read_bytes(path, limit_bytes)))


def parse_json(path: Path | str, content: bytes) -> Any:
    """Parse UTF-8 `content`, with lower-case keys. `path` only appears in error messages."""
    try:
        return json.loads(
            as_text(content),
            object_pairs_hook=lambda pairs: {k.strip().lower(): v for k, v in pairs},
        )
    except RecursionError:
        raise InputError(f"{path} is past the limit of nesting. Remove or replace it.") from None
    except ValueError as error:
        raise DamagedFileError(path, f"it is cut short or is not valid JSON: {error}") from None
