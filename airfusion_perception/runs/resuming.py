"""Reads the settings of an unfinished run, so that it resumes with them if defaults change."""

import shlex
from pathlib import Path
from typing import Any

from airfusion_perception.common.files import read_json
from airfusion_perception.compat.settings import current_settings

FORMAT = 1
MANIFEST = "run.json"
# A resumed run may differ in these, since the results do not depend on them.
FREE = (
    "output_dir",
    "overwrite",
    "workers",
    "train.workers",
    "train.save_every",
    "dataset.cache_dir",
    "dataset.strict",
)


def stored_settings(manifest: dict[str, Any]) -> dict[str, Any]:
    """A run's settings by their dotted names, migrated to this release."""
    return current_settings(flat(manifest.get("settings", {})))


def unfinished_run(settings: dict[str, Any], command: str) -> tuple[list[str], dict[str, Any]]:
    """The overrides and the settings of the run that `settings` would resume, if there is one."""
    if settings["overwrite"]:
        return [], {}
    path = Path(settings["output_dir"]).expanduser() / MANIFEST
    manifest = read_json(path, FORMAT) if path.is_file() else {}
    words = shlex.split(manifest.get("command", ""))
    if manifest.get("finished") or words[1:2] != [command]:
        return [], {}
    return words[4:] if words[2:3] == ["--config-dir"] else words[2:], stored_settings(manifest)


def still_holds(stored: Any, now: Any) -> bool:
    """Whether a value equals the stored one, ignoring settings that were added later."""
    if isinstance(stored, list) and isinstance(now, list):
        return len(stored) == len(now) and all(map(still_holds, stored, now))
    if isinstance(stored, dict) and isinstance(now, dict):
        return all(still_holds(value, now.get(name)) for name, value in stored.items())
    return bool(stored == now)


def flat(values: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested settings by their dotted names."""
    names: dict[str, Any] = {}
    for name, value in values.items():
        names |= (
            flat(value, f"{prefix}{name}.") if isinstance(value, dict) else {prefix + name: value}
        )
    return names
