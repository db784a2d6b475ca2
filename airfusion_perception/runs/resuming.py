"""An unfinished run goes on with the settings that it began with, wherever defaults have moved."""

import shlex
from pathlib import Path
from typing import Any

from airfusion_perception.common.files import read_json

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
# What held before a setting existed, where that is not its default
_BEFORE_IT_EXISTED = {
    "link.deadline_ms": None,
    "link.channel_knowledge": "perfect",
    "link.box_code": "fine",
    "link.box_merge": "best",
    "sweep.one_truth": False,
}
_LATER_SWITCHES = (
    "short_grant",
    "padded_blocks",
    "pilots_first",
    "senders_apart",
    "keep_assignment",
    "short_lists",
)


def stored_settings(manifest: dict[str, Any]) -> dict[str, Any]:
    """A run's settings by their dotted names, in today's terms."""
    stored = flat(manifest.get("settings", {}))
    if "link.iq" in stored and "link.deadline_ms" not in stored:  # from version 0.1
        if stored["link.airtime_budget_ms"] is None and stored["link.selection"]:
            stored["link.airtime_budget_ms"] = "auto"
        groups = {name.partition(".")[0] for name in stored}
        stored |= {n: v for n, v in _BEFORE_IT_EXISTED.items() if n.partition(".")[0] in groups}
    if "link.iq" in stored:
        for name in _LATER_SWITCHES:
            stored.setdefault(f"link.{name}", False)
    if "train.steps" in stored:
        stored.setdefault("train.plan_ahead", False)
    if "model.encoder" in stored:  # a config leaves these out where they have their defaults
        stored = {
            "model.sparse": False,
            "model.crowding": 0.8,
            "model.mark_helpers": False,
            "model.headroom_m": None,
            "model.second_stage": False,
            "model.selects_by_priority": False,
        } | stored
    return stored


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
    """Whether a value is as it was stored. A group in a list may have gained settings since."""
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
