"""Class names that earlier releases wrote into configs and run folders."""

import re
from typing import Any

_MOVED_CHANNELS = re.compile(
    r"^airfusion_perception\.radio\.(?=(flat|tdl|v2v|sidelink|recorded)\.)"
)


def current_target(target: Any) -> Any:
    """Today's `module.Class` for a channel's `_target_`."""
    if not isinstance(target, str):
        return target
    return _MOVED_CHANNELS.sub("airfusion_perception.radio.channels.", target)
