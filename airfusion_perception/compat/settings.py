"""The settings that earlier releases stored with a run, in today's terms."""

from typing import Any

from airfusion_perception.compat.names import current_target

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


def current_settings(stored: dict[str, Any]) -> dict[str, Any]:
    """Add what held before a setting existed, and rename what has moved. Names are dotted."""
    stored = {
        name: current_target(value) if name == "channel._target_" else value
        for name, value in stored.items()
    }
    if "link.iq" in stored and "link.deadline_ms" not in stored:  # from version 0.1
        if stored["link.airtime_budget_ms"] is None and stored["link.selection"]:
            stored["link.airtime_budget_ms"] = "auto"
        groups = {name.partition(".")[0] for name in stored}
        stored |= {n: v for n, v in _BEFORE_IT_EXISTED.items() if n.partition(".")[0] in groups}
    if "link.iq" in stored:
        for name in _LATER_SWITCHES:
            stored.setdefault(f"link.{name}", False)
        stored.setdefault("link.power_rule", "inversion")
    if "train.steps" in stored:
        stored.setdefault("train.plan_ahead", False)
    if "model.encoder" in stored:  # a config leaves these out where they have their defaults
        stored = {
            "model.backbone": None,
            "model.head": None,
            "model.sparse": False,
            "model.crowding": 0.8,
            "model.mark_helpers": False,
            "model.headroom_m": None,
            "model.second_stage": False,
            "model.selects_by_priority": False,
        } | stored
    return stored
